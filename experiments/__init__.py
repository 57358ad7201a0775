"""The paper's studies and the benchmarks, as short scripts over one sweep runner."""
