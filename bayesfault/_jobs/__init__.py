"""Long work: running it on several processes, showing its progress, and keeping what is done."""
