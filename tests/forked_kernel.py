"""Run notebooks in Sage kernels that are forked from one process, which has done the slow imports for them all."""

import gc
import multiprocessing
import os
import secrets
import threading

from jupyter_client import AsyncKernelClient, write_connection_file
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

#: Nothing of sage_sde is among them, so each notebook still loads it for itself.
LIBRARIES = [
    *("sage.repl.ipython_kernel.kernel", "sage.repl.ipython_kernel.all_jupyter", "ipykernel.kernelapp", "nbclient"),
    *("matplotlib.figure", "scipy.integrate", "scipy.optimize", "scipy.stats", "sympy", "llvmlite.binding"),
]


def serve(connection_file, folder):
    from ipykernel.kernelapp import IPKernelApp
    from sage.repl.ipython_kernel.kernel import SageKernel

    os.chdir(folder)
    os.environ["IPYTHONDIR"] = str(folder / "ipython")
    threading.Thread(target=end_with_the_tests, daemon=True).start()
    gc.freeze()
    IPKernelApp.launch_instance(["-f", connection_file], kernel_class=SageKernel)


def end_with_the_tests():
    multiprocessing.parent_process().join()
    os._exit(1)


def execute(notebook, folder, timeout):
    """Run the cells in turn, and keep their outputs in them. An error in one is raised."""
    connection_file, _ = write_connection_file(str(folder / "kernel.json"), key=secrets.token_hex().encode())
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    process = context.Process(target=serve, args=(connection_file, folder))

    class Connection(AsyncKernelClient):
        async def is_alive(self):
            """A busy machine may miss a heartbeat."""
            return process.is_alive()

        _async_is_alive = is_alive

    async def run_cells():
        client = NotebookClient(notebook, timeout=timeout)
        client.kc = connection = Connection(connection_file=connection_file)
        connection.load_connection_file()
        connection.start_channels(hb=False)
        connection.allow_stdin = False
        try:
            await connection.wait_for_ready(timeout)
            for index, cell in enumerate(notebook.cells):
                await client.async_execute_cell(cell, index)
        finally:
            connection.stop_channels()

    process.start()
    try:
        run_sync(run_cells)()
    finally:
        process.kill()
        process.join()
