"""Usage: precompile.py FOLDER. Prints PYTENSOR_FLAGS that make g++ about three times as quick.

Under PyMC 5, most of its time goes on reading the same headers for each Op. This compiles them
once. g++ takes the result in place of Python.h, and ignores it wherever the flags differ.
"""

import subprocess
import sys
from pathlib import Path

import pytensor
from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

HEADERS = ["Python.h", "math.h", "vector", "algorithm"]
HEADERS += [f"numpy/{name}.h" for name in ("arrayobject", "arrayscalars", "npy_math")]

folder = Path(sys.argv[1]).resolve() / "headers"
folder.mkdir(parents=True)
(folder / "Python.h").write_text("#include_next <Python.h>\n")
(folder / "all.h").write_text("".join(f"#include <{name}>\n" for name in HEADERS))
pytensor.config.gcc__cxxflags = ours = f"-O1 -g0 -march=native -I{folder}"
flags = ["-fno-math-errno", *GCC_compiler.compile_args(), *(f"-I{d}" for d in std_include_dirs())]
command = [pytensor.config.cxx, *flags, "-x", "c++-header", "all.h", "-o", "Python.h.gch"]
subprocess.run(command, cwd=folder, check=True)
print(f"base_compiledir={folder.parent},gcc__cxxflags={ours}")
