"""`cp`, `mv` and `cat` as a shell has them: any two ends, and one failure stops no other file."""
