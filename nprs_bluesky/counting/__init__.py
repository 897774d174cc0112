"""From blocks of photons to a histogram, with every photon accounted for."""
