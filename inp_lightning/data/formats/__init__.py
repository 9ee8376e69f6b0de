"""From bytes to columns, and back: encodings, layouts, workbooks, numbers and safe writing."""
