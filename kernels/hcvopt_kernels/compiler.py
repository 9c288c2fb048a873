"""Numba's compiler, less the work that kernels do not need, which is three quarters of its time.

Kernels therefore use no closures, `with`, `:=` or `raise`, and both arms of an `if` must type.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager
from numba.core.types.functions import BaseFunction

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Entry(JITCodeLibrary):
    """Optimised once, with all that it calls. Unrolled loops would double that time for nothing."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        tuning.loop_vectorization = True
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Part(_Entry):
    """Left as LLVM's code for an entry to link. Numba would finish it again for every caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class EntryCompiler(CompilerBase):
    """For a function that Python calls."""

    library = _Entry

    def define_pipelines(self) -> list[PassManager]:
        state, manager = self.state, PassManager("kernel")
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        for each in _PASSES:
            manager.add_pass(each)
        manager.finalize()
        return [manager]


class PartCompiler(EntryCompiler):
    """For a function that only kernels call."""

    library = _Part

    def define_pipelines(self) -> list[PassManager]:
        # It has no machine code. Numba only wants some built-in function to know it by.
        context = self.state.targetctx = self.state.targetctx.subtarget()
        context.get_executable = lambda *_: [].append
        return super().define_pipelines()


@contextmanager
def in_haste() -> Iterator[None]:
    """Under Numba's lock: collect no garbage, and type each operator once for each signature."""
    resolve, collecting = BaseFunction.get_call_type, gc.isenabled()
    known: dict[tuple[Any, ...], Any] = {}

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return resolve(function, context, arguments, keywords)
        if (key := (function, *arguments)) not in known:
            known[key] = resolve(function, context, arguments, keywords)
        return known[key]

    BaseFunction.get_call_type = remembered
    gc.disable()
    try:
        yield
    finally:
        BaseFunction.get_call_type = resolve
        if not gc.get_freeze_count():
            # This makes all objects old, so the next collection need not walk the compiler's.
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()
