"""Plans, which take a transform through its stages on any ranks and threads."""
