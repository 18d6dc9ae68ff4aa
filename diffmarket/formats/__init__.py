"""File formats as plain tables and arrays. Nothing here knows any market."""
