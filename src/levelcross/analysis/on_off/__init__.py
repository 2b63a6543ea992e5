"""Mountains: buffers that fill while a source is on, and drain while it is off."""
