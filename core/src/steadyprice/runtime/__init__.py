"""Services without domain logic: file access, caches, threads, size limits and lazy imports."""
