"""Variables, spaces, problems and the ranking of points."""
