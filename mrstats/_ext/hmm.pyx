# vectorised
"""The likelihood of a hidden Markov model and its gradient: scaled forward-backward on the tables of trellis.pyx."""

from libc.stdint cimport uint64_t
from libc.string cimport memset

from mrstats._ext.base cimport Block
from mrstats._ext.trellis cimport (
    CLOSED,
    COMPLEMENT,
    MASKED,
    VALUE,
    Edge,
    Segment,
    Sweep,
    TrellisKernel,
    classify,
    edge_weight,
    ending_in,
    value_of,
    weight_of,
)
from mrstats._ext.vector cimport Input, Output, add_scaled, clip, fill, vlog

from mrstats._ext.imputing import PathSampler

cdef extern from *:
    # Macros, so that the loops see constants.
    const double IMPOSSIBLE "1e-300"  # a layer's sum that counts as 0, since its inverse would be close to overflow
    # A state that a lane cannot be in may explain its future so much better that beta would overflow.
    const double LARGEST_BETA "1e290"


cdef inline void push(int kind, bint add, Input alpha, Input v, const uint64_t* bits, uint64_t yes, uint64_t no,
                      Output out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if add:
        for i in range(n):
            out[i] += alpha[i] * edge_weight(kind, v[i], bits[i], yes, no)
    else:
        for i in range(n):
            out[i] = alpha[i] * edge_weight(kind, v[i], bits[i], yes, no)


cdef inline void pull(int kind, bint add, Input alpha, Input beta, Input v, const uint64_t* bits, uint64_t yes,
                      uint64_t no, Output out, Output gradient, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double flow, rest
    for i in range(n):
        flow = alpha[i] * beta[i]
        rest = beta[i] * edge_weight(kind, v[i], bits[i], yes, no)
        if kind == MASKED:
            flow = (flow if bits[i] & yes else 0.0) - (flow if bits[i] & no else 0.0)
        gradient[i] += -flow if kind == COMPLEMENT else flow
        out[i] = out[i] + rest if add else rest


cdef inline void take_log(double sign, Input total, Output loglike, Output inverse_out, Py_ssize_t n) noexcept nogil:
    # An impossible history stays at -infinity whatever it is divided by, and adds nothing to the gradient.
    cdef Py_ssize_t i
    cdef double term
    for i in range(n):
        term = vlog(total[i])
        loglike[i] += sign * term if total[i] > IMPOSSIBLE else vlog(0.0)
    for i in range(n):
        term = 1.0 / total[i]
        inverse_out[i] = term if total[i] > IMPOSSIBLE else 0.0


cdef class HMMKernel(TrellisKernel):
    """The probability of each row's codes, summed over the paths through a trellis. TrellisKernel has the arguments."""

    def sampler(self, seed):
        """Return the kernel that draws each animal's path."""
        return PathSampler(self, seed)

    cdef void run(self, Block* block) noexcept nogil:
        cdef Sweep w
        cdef const Segment* entry = self.begin(&w, block)
        self.forward(&w, entry, self.n_layers - 1, 1.0)
        if block.differentiate:
            self.backward(&w, entry, self.n_layers - 1, 1.0)
        self.condition(&w, entry)

    cdef void forward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil:
        cdef Py_ssize_t layer, s, i, n = w.block.n
        cdef Py_ssize_t at = self.layer_at[entry.layer] - entry.width
        cdef const Segment* segment
        cdef double* node
        memset(w.live + at, 0, self.n_nodes - at)
        w.live[at] = True
        fill(w.alpha + at * n, 1.0, n)
        for layer in range(entry.layer, last + 1):
            segment = ending_in(self.segments, entry, layer)
            at = self.layer_at[layer]
            self.push_segment(w, segment)
            if w.path != NULL and w.path[layer] >= 0:
                for s in range(self.n_states):
                    w.live[at + s] &= s == w.path[layer]
            if not (segment.rescale or layer == last):
                continue
            fill(w.total, 0.0, n)
            for s in range(self.n_states):
                if w.live[at + s]:
                    add_scaled(w.total, 1.0, w.alpha + (at + s) * n, n)
            take_log(sign, w.total, w.block.loglike, w.scale + layer * n, n)
            if layer == last:
                return
            for s in range(self.n_states):
                if w.live[at + s]:
                    node = w.alpha + (at + s) * n
                    for i in range(n):
                        node[i] *= w.scale[layer * n + i]

    cdef void push_segment(self, Sweep* w, const Segment* segment) noexcept nogil:
        cdef Py_ssize_t e, n = w.block.n
        cdef Py_ssize_t at = self.layer_at[segment.layer] - segment.width
        cdef char* live = w.live + at
        cdef const Edge* edge
        cdef const double* v
        cdef double* source
        cdef double* target
        cdef int kind
        for e in range(segment.first, segment.stop):
            edge = self.edges + e
            kind = classify(w, edge) if live[edge.source] else CLOSED
            if kind == CLOSED:
                continue
            source = w.alpha + (at + edge.source) * n
            target = w.alpha + (at + edge.target) * n
            v = value_of(w, edge)
            if w.maximise and live[edge.target]:
                target[0] = max(target[0], source[0] * weight_of(w, edge))
            elif kind == VALUE:
                push(VALUE, live[edge.target], source, v, w.bits, 0, 0, target, n)
            elif kind == COMPLEMENT:
                push(COMPLEMENT, live[edge.target], source, v, w.bits, 0, 0, target, n)
            else:
                push(MASKED, live[edge.target], source, v, w.bits, edge.yes, edge.no, target, n)
            live[edge.target] = True

    cdef void backward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil:
        # Beta is weight * P(the rest of the codes | node) / P(all of them), so alpha * beta is a posterior probability.
        cdef Py_ssize_t layer, s, i, at, n = w.block.n
        cdef const Segment* segment
        cdef const double* scale
        cdef double* before
        cdef double* after
        cdef double beta
        for layer in range(last, entry.layer - 1, -1):
            segment = ending_in(self.segments, entry, layer)
            at = self.layer_at[layer]
            scale = w.scale + layer * n
            for s in range(self.n_states):
                before = w.beta + s * n
                after = w.beta + (segment.width + s) * n
                w.live_back[segment.width + s] = w.live[at + s] and (layer == last or w.live_back[s])
                if not w.live_back[segment.width + s]:
                    continue
                if layer == last:
                    for i in range(n):
                        after[i] = sign * w.block.weight[i] * scale[i]
                elif segment.rescale:
                    for i in range(n):
                        after[i] = clip(before[i] * scale[i], -LARGEST_BETA, LARGEST_BETA)
                else:
                    for i in range(n):
                        after[i] = before[i]
                if w.posterior != NULL:
                    beta = after[0] if layer == last else before[0]
                    w.posterior[layer * self.n_states + s] = w.alpha[(at + s) * n] * beta
            memset(w.live_back, 0, segment.width)
            self.pull_segment(w, segment)

    cdef void pull_segment(self, Sweep* w, const Segment* segment) noexcept nogil:
        cdef Py_ssize_t e, n = w.block.n
        cdef Py_ssize_t at = self.layer_at[segment.layer] - segment.width
        cdef const Edge* edge
        cdef const double* v
        cdef double* alpha
        cdef double* source
        cdef double* target
        cdef double* gradient
        cdef int kind
        cdef bint add
        for e in range(segment.stop - 1, segment.first - 1, -1):
            edge = self.edges + e
            kind = classify(w, edge) if w.live[at + edge.source] and w.live_back[edge.target] else CLOSED
            if kind == CLOSED:
                continue
            alpha = w.alpha + (at + edge.source) * n
            v = value_of(w, edge)
            add = w.live_back[edge.source]
            source = w.beta + edge.source * n
            target = w.beta + edge.target * n
            gradient = w.spare
            if edge.parameter >= 0 and w.block.differentiate:
                gradient = w.block.gradient[edge.parameter] + edge.slot * n
            if kind == VALUE:
                pull(VALUE, add, alpha, target, v, w.bits, 0, 0, source, gradient, n)
            elif kind == COMPLEMENT:
                pull(COMPLEMENT, add, alpha, target, v, w.bits, 0, 0, source, gradient, n)
            else:
                pull(MASKED, add, alpha, target, v, w.bits, edge.yes, edge.no, source, gradient, n)
            w.live_back[edge.source] = True
