"""How work is run: compiled programs and their cache, devices, threads and the progress line.

Start with `programs.py`, whose decorator marks every function that `fit` and `predict` compile.

- `executables.py` compiles a function ahead of time, and stores or loads its machine code.
- `fingerprint.py` computes the digest of a function's code, under which that is stored.
- `cache.py` reads and writes the files of stored code.
- `lowered_cache.py` keeps code through JAX's own cache, where ours cannot work.
- `internals.py` holds every use of JAX's private modules.
- `chunks.py` pads data of any size to the few shapes for which programs are compiled.
- `devices.py` shares pieces of work among several devices.
- `threads.py` shares pieces of work among the cores.
- `process.py` stops work after a fork, or once its caller has stopped waiting.
- `progress.py` shows what a long call is doing.
"""
