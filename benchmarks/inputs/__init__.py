"""The benchmarks' inputs. `galaxies` is the generator: its truth owes nothing to xlenskin's physics."""
