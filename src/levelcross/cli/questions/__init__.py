"""What each command computes, and adds to its `Answer`."""
