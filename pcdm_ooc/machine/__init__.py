"""What this machine offers: cores, memory, files, threads and compiled code."""
