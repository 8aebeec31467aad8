"""Compile LLVM text for the processor that we run on."""

from __future__ import annotations

import os
import platform
import threading
from functools import cache
from typing import NamedTuple

from .llvm_text import Module


class Host(NamedTuple):
    """The processor: LLVM's names for it, the doubles in a vector register, and whether it has FMA."""

    cpu: str
    features: str
    width: int
    has_fma: bool


class Library:
    """Machine code, which lives as long as this object. For a draft, see :mod:`.drafts`."""

    def __init__(self, source: Module, *, is_draft: bool = False) -> None:
        from llvmlite import binding

        self._dependencies = source.dependencies
        with compiler_lock:
            processor, effort = host(), 0 if is_draft else 2
            target = binding.Target.from_triple(binding.get_process_triple())
            machine = target.create_target_machine(processor.cpu, processor.features, opt=effort, jit=True)
            # The graph has merged and hoisted already, so LLVM's own optimisation passes are not run.
            module = binding.parse_assembly(str(source))
            module.verify()
            self._engine = binding.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Return the address of a function."""
        return int(self._engine.get_function_address(name))


#: Held while tracing and compiling, so that threads which need the same kernel build it once.
compiler_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=compiler_lock.acquire,
        after_in_parent=compiler_lock.release,
        after_in_child=compiler_lock.release,
    )


@cache
def host() -> Host:
    """Describe the processor. Raises ``ImportError`` or ``OSError`` where code cannot be compiled and run."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        features = binding.FeatureMap()
    width = 8 if features.get("avx512f") else 4 if features.get("avx2") else 2
    has_fma = bool(features.get("fma")) or platform.machine().lower() in ("arm64", "aarch64")
    return Host(binding.get_host_cpu_name(), features.flatten(), width, has_fma)
