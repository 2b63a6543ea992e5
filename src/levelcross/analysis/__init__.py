"""One package for each question that users ask. Parts go in, and results come out."""
