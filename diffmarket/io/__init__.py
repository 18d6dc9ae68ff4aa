"""Study files, operator exports and result stores."""
