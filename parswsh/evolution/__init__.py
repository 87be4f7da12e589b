"""One run: a case in, snapshots out; progress, stopping and resuming."""
