"""Users' tables: one tolerant reader, the kinds of file built on it, and a safe writer."""
