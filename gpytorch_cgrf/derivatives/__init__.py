"""D^a D'^b k(x, x') for any kernel: closed forms, the registry, the autograd route, and tiled evaluation."""
