"""How work is compiled, cut up, spread over threads and workers, and watched."""
