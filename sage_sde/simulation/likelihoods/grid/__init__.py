"""The likelihood of one state that is read exactly, from its Fokker-Planck equation."""
