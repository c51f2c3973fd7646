"""What the package asks of the operating system: memory, files and threads."""
