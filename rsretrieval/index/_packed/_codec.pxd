from rsretrieval.index._packed._native cimport pk_basis, pk_code, pk_kernels


cdef class Rotation:
    cdef pk_basis c
    cdef const pk_kernels *kernels
    cdef object arrays


cdef class Codec:
    cdef pk_code c
    cdef const pk_kernels *kernels
    cdef object arrays
