"""The Fokker-Planck equation on a grid: densities over time, and the likelihood of one state that is read exactly."""
