"""The expression graph and its two printers, NumPy and LLVM. Nothing here imports Sage."""
