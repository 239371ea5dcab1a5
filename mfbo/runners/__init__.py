"""Getting one run made: inline, in a process, on an executor or as a program. Nothing here imports torch."""
