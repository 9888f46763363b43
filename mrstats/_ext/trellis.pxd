# The tables of a trellis, the memory of one sweep through it, and the weights of its edges; see trellis.pyx.

from libc.stdint cimport int64_t, uint8_t, uint64_t

from mrstats._ext.base cimport Block, Kernel

cdef enum:
    CLOSED, VALUE, COMPLEMENT, MASKED  # what an edge's weight is for all the lanes of a block

ctypedef struct Edge:
    int64_t source, target, parameter, slot, column
    uint64_t yes, no

ctypedef struct Segment:
    int64_t first, stop  # its edges
    int64_t width        # its nodes, without the layer that it ends in
    int64_t layer        # that layer
    int64_t rescale      # whether that layer is then made to sum to 1

# One block's memory. A node that no lane can reach is never written, and `live` says which are.
ctypedef struct Sweep:
    Block* block
    const uint8_t* codes  # [column * n_rows + lane]
    Py_ssize_t n_rows
    Py_ssize_t column
    uint64_t present      # the codes that the lanes have in that column, as bits
    uint64_t* bits        # [lane]: each lane's own
    double* ones
    double* spare
    double* total
    double* scale         # [layer][lane]
    double* alpha         # [node][lane]
    double* beta          # [node of one segment][lane]
    char* live
    char* live_back
    bint maximise         # keep the best path into each node, not the sum of all
    const int64_t* path   # if not NULL, the only state allowed in each layer, or -1
    double* posterior     # if not NULL, OUT [layer][state] of lane 0


cdef class TrellisKernel(Kernel):
    cdef readonly Py_ssize_t n_states, n_layers
    cdef Py_ssize_t n_parameters, n_starts, n_nodes
    cdef bint conditional
    cdef const uint8_t* codes
    cdef const Edge* edges
    cdef const Segment* segments
    cdef const int64_t* layer_at  # [layer]: its first node
    cdef const int64_t* counts    # `n_slots`
    cdef const int64_t* first     # `first_slot`

    cdef const Segment* begin(self, Sweep* w, Block* block) noexcept nogil
    cdef void forward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil
    cdef void backward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil
    cdef void condition(self, Sweep* w, const Segment* entry) noexcept nogil


cdef inline const Segment* ending_in(const Segment* steps, const Segment* entry, Py_ssize_t layer) noexcept nogil:
    return entry if layer == entry.layer else steps + layer - 1


cdef inline double edge_weight(int kind, double v, uint64_t bit, uint64_t yes, uint64_t no) noexcept nogil:
    if kind == VALUE:
        return v
    if kind == COMPLEMENT:
        return 1.0 - v
    return (v if bit & yes else 0.0) + (1.0 - v if bit & no else 0.0)


cdef inline uint64_t widen(const uint8_t* codes, uint64_t* bits_out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint64_t present = 0
    for i in range(n):
        bits_out[i] = codes[i]
    for i in range(n):
        bits_out[i] = <uint64_t> 1 << bits_out[i]
        present |= bits_out[i]
    return present


cdef inline int classify(Sweep* w, const Edge* edge) noexcept nogil:
    # Also leaves the codes of the edge's column in `w.bits`.
    if edge.column < 0:
        if edge.yes & 1:
            return VALUE
        return COMPLEMENT if edge.no & 1 else CLOSED
    if edge.column != w.column:
        w.column = edge.column
        w.present = widen(w.codes + edge.column * w.n_rows, w.bits, w.block.n)
    cdef uint64_t yes = edge.yes & w.present
    cdef uint64_t no = edge.no & w.present
    if no != 0:
        return COMPLEMENT if yes == 0 and no == w.present else MASKED
    if yes == 0:
        return CLOSED
    return VALUE if yes == w.present else MASKED


cdef inline const double* value_of(Sweep* w, const Edge* edge) noexcept nogil:
    return w.block.value[edge.parameter][edge.slot] if edge.parameter >= 0 else w.ones


cdef inline double weight_of(Sweep* w, const Edge* edge) noexcept nogil:
    # In lane 0.
    cdef int kind = classify(w, edge)
    return 0.0 if kind == CLOSED else edge_weight(kind, value_of(w, edge)[0], w.bits[0], edge.yes, edge.no)
