"""Hard black boxes: rugged, large and random objectives, against the strongest peers."""
