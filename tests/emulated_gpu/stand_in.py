"""A stand-in for CuPy that is as strict as CuPy about what lies on the host and what on which device."""

import ctypes
import functools
import subprocess
import tempfile
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from tests.emulated_gpu import nvrtc

_FUNCTIONS = ("zeros", "empty", "take", "concatenate", "where", "einsum", "count_nonzero", "searchsorted")
_METHODS = ("sum", "max", "mean", "reshape", "astype")
_MARK = "// The kernel's source goes here."


class OutOfMemoryError(MemoryError):
    pass


class CudaError(RuntimeError):
    pass


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, cupy, values):
        self.cupy, self.values, self.device = cupy, np.asarray(values), cupy.current
        self.shape, self.dtype = self.values.shape, self.values.dtype
        self.data = SimpleNamespace(ptr=self.values.ctypes.data)
        if self.values.nbytes > cupy.largest_allocation:
            raise OutOfMemoryError
        cupy.arrays[id(self)] = self

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __bool__(self):
        raise TypeError("Reading a device array in a condition would synchronise.")

    def __len__(self):
        return len(self.values)

    def __getitem__(self, index):
        return self.cupy.call(np.ndarray.__getitem__, self, index)

    def __setitem__(self, index, value):
        self.cupy.unwrap(self)[self.cupy.unwrap(index)] = self.cupy.unwrap(value)

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        return self.cupy.call(getattr(ufunc, method), *inputs, **options)

    def __getattr__(self, name):
        if name not in _METHODS:
            raise AttributeError(name)
        return functools.partial(self.cupy.call, getattr(np.ndarray, name), self)


@functools.cache
def _host_library(source, fields, flags):
    layout = "".join(f"static_assert(offsetof(Job, {name}) == {offset});\n" for name, offset in fields)
    with tempfile.TemporaryDirectory() as folder:
        text = Path(__file__).with_name("cuda.hpp").read_text().replace(_MARK, source + layout)
        command = ["g++", "-std=c++17", "-Og", "-w", "-shared", "-fPIC", "-ffp-contract=off", *flags]
        subprocess.run([*command, "-xc++", "-", "-o", f"{folder}/grid.so"], input=text, text=True, check=True)
        library = ctypes.CDLL(f"{folder}/grid.so")
    library.launch.restype = ctypes.c_bool
    return library


class StandIn:
    """Its devices hold 160 threads, so the last block is ragged."""

    def __init__(self, devices=2, flags=(), checks_ptx=True):
        self.current, self.flags, self.largest_allocation = 0, flags, np.inf
        self.checks_ptx = checks_ptx
        self.arrays = weakref.WeakValueDictionary()
        self.launches, self.downloaded_bytes = [], 0
        stand_in = self

        class Device:
            attributes = {"MultiProcessorCount": 5, "MaxThreadsPerMultiProcessor": 32}  # noqa: RUF012
            mem_info = (2**28, 2**30)

            def __init__(self, index):
                self.index = index

            def __enter__(self):
                self.before, stand_in.current = stand_in.current, self.index

            def __exit__(self, *error):
                stand_in.current = self.before

        self.cuda = SimpleNamespace(
            Device=Device,
            get_current_stream=lambda: SimpleNamespace(synchronize=lambda: None),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: devices, getDevice=lambda: self.current, CUDARuntimeError=CudaError
            ),
            driver=SimpleNamespace(CUDADriverError=CudaError),
            compiler=SimpleNamespace(CompileException=CudaError),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        )

    def unwrap(self, value):
        if isinstance(value, np.ndarray):
            raise TypeError("Unsupported type <class 'numpy.ndarray'>")
        if isinstance(value, list | tuple):
            return type(value)(map(self.unwrap, value))
        if isinstance(value, DeviceArray):
            assert value.device == self.current, "an array is used while another device is current"
            return value.values
        return value

    def call(self, function, *args, **options):
        return DeviceArray(self, function(*self.unwrap(args), **{key: self.unwrap(v) for key, v in options.items()}))

    def __getattr__(self, name):
        if name in _FUNCTIONS or isinstance(getattr(np, name, None), np.ufunc):
            return functools.partial(self.call, getattr(np, name))
        raise AttributeError(name)

    int32 = np.int32

    def asarray(self, values):
        return DeviceArray(self, np.array(values))

    def asnumpy(self, array):
        self.downloaded_bytes += array.values.nbytes
        return self.unwrap(array).copy()

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def RawModule(self, *, code, options):  # noqa: N802
        assert isinstance(options, tuple)

        def get_function(name):
            return functools.partial(self._launch, code, self.checks_ptx and nvrtc.signature(code, options, name))

        return SimpleNamespace(get_function=get_function)

    def _launch(self, code, signature, grid, block, args):
        job, inlined, steps = args
        assert job.size == inlined.size == 1, "CuPy passes only arrays of one element by value"
        assert type(steps) is np.int64
        assert not signature or signature == ([("b", job.nbytes), ("b", inlined.nbytes), ("u", steps.nbytes)], *block)
        assert 1 <= grid[0] < 2**31
        allocated = {
            a.data.ptr for a in self.arrays.values() if a.device == self.current and a.values.flags.c_contiguous
        }
        pointers = job.dtype.names[job.dtype.names.index("times") :]
        assert all(int(job[name][0]) in allocated for name in pointers), "a pointer is not to this device's memory"

        self.launches.append(SimpleNamespace(device=self.current, steps=int(steps), runs=int(job["runs"][0])))
        fields = tuple((name, offset) for name, (_, offset) in job.dtype.fields.items())
        steps = np.array(steps)
        arguments = (ctypes.c_void_p * 3)(job.ctypes.data, inlined.ctypes.data, steps.ctypes.data)
        converged = _host_library(code, fields, self.flags).launch(grid[0], block[0], arguments)
        assert converged, "the threads of a team disagree on a warp operation"
