"""How work is cut up, spread over threads and workers, and watched."""
