"""Sales from files as people save them, and the ministry's scenarios."""
