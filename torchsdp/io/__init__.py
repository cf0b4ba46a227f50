"""File readers and writers. Nothing that is read is unpickled."""
