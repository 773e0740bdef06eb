"""Many galaxies, from a catalogue to one table."""
