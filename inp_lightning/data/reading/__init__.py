"""From columns to runs, for tables, programs and functions alike: roles, long forms and times."""
