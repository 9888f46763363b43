"""Single passes over the bytes of a file."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.ref cimport Py_DECREF, PyObject
from libc.stdint cimport INT32_MAX, int32_t, uint8_t
from libc.string cimport memchr, memcpy

from mrstats._ext.base cimport address

import numpy as np


cdef extern from "Python.h":
    # As plain pointers, so that a new object can be cut to size without a copy.
    PyObject* new_bytes "PyBytes_FromStringAndSize"(const char* text, Py_ssize_t size) except NULL
    int _PyBytes_Resize(PyObject** data, Py_ssize_t size) except -1


cdef Py_ssize_t count(const char* text, Py_ssize_t n, char wanted) noexcept nogil:
    cdef Py_ssize_t total = 0, start, i
    cdef uint8_t part
    for start in range(0, n, 224):  # runs short enough for a byte to count, so that the loop vectorises well
        part = 0
        for i in range(start, min(start + 224, n)):
            part += text[i] == wanted
        total += part
    return total


def unix_line_ends(bytes data not None):
    """Return `data` with LF in place of CRLF and of a lone CR."""
    cdef const char* text = PyBytes_AS_STRING(data)  # followed by a NUL, which may be read
    cdef Py_ssize_t n = len(data), size = n, start, i
    cdef uint8_t part
    with nogil:
        for start in range(0, n, 224):
            part = 0
            for i in range(start, min(start + 224, n)):
                part += (text[i] == c"\r") & (text[i + 1] == c"\n")
            size -= part
    cdef bytes result = PyBytes_FromStringAndSize(NULL, size)
    cdef char* out = PyBytes_AS_STRING(result)
    cdef const char* end = text + n
    cdef const char* found
    with nogil:
        while text < end:
            found = <const char*> memchr(text, c"\r", end - text)
            if found == NULL:
                memcpy(out, text, end - text)
                break
            memcpy(out, text, found - text)
            out += found - text
            out[0] = c"\n"
            out += 1
            text = found + 1 + (found[1] == c"\n")
    return result


def split_records(bytes data not None):
    """Split the text of a MARK file, which must be shorter than 2 GiB, into its records and its comments.

    Returns
    -------
    fields : bytes
        A line for each record that is not empty, with one space between its fields.
    records : ndarray, shape (3, n_records)
        The number of fields, and the lines (from 1) of the first field and of the semicolon.
    comments : ndarray, shape (4, n_comments)
        The positions between which its text lies, the number of records that end before it, and its line, or 0 if it
        runs over several.
    doubtful : bool
        Whether a comment is never closed or holds an opening, or a closing stands outside any.
    """
    cdef const char* text = PyBytes_AS_STRING(data)  # followed by a NUL, which may be read
    cdef Py_ssize_t n = len(data)
    if n >= INT32_MAX:
        raise ValueError("The text is too long.")
    # All but the last record end in a semicolon, and all but the last comment take two stars.
    cdef Py_ssize_t most = count(text, n, c";") + 1, most_comments = count(text, n, c"*") // 2 + 1
    records, comments = np.empty((3, most), np.int32), np.empty((4, most_comments), np.int32)
    cdef int32_t* record = <int32_t*> address(records)
    cdef int32_t* comment = <int32_t*> address(comments)
    cdef PyObject* fields = new_bytes(NULL, n + 1)  # each byte stands for one that was read, but for the last line end
    cdef char* out = PyBytes_AS_STRING(<object> fields)
    cdef Py_ssize_t i = 0, size = 0, line = 1, width = 0, n_records = 0, n_comments = 0, opened
    cdef bint doubtful = False
    cdef uint8_t c
    with nogil:
        while i <= n:
            c = text[i]
            if c == c";" or i == n:
                if width:
                    record[n_records], record[2 * most + n_records] = width, line
                    n_records += 1
                    out[size - 1] = c"\n"
                width = 0
                i += 1
            elif c <= 32:
                line += c == c"\n"
                i += 1
            elif c == c"/" and text[i + 1] == c"*":
                i += 2
                comment[n_comments], opened = i, line
                while i < n:
                    c = text[i]
                    if c <= c"/":  # below the digits and the letters
                        if c == c"*" and text[i + 1] == c"/":
                            break
                        line += c == c"\n"
                        doubtful |= c == c"/" and text[i + 1] == c"*"
                    i += 1
                doubtful |= i == n
                comment[most_comments + n_comments], comment[2 * most_comments + n_comments] = i, n_records
                comment[3 * most_comments + n_comments] = line if line == opened else 0
                n_comments += 1
                i = min(i + 2, n)
            else:
                if not width:
                    record[most + n_records] = line
                width += 1
                while c > 32 and c != c";":
                    if c == c"/":
                        if text[i + 1] == c"*":
                            break
                        doubtful |= i > 0 and text[i - 1] == c"*"
                    out[size] = c
                    size += 1
                    i += 1
                    c = text[i]
                out[size] = c" "
                size += 1
    _PyBytes_Resize(&fields, size)
    result = <bytes> fields
    Py_DECREF(result)
    return result, records[:, :n_records], comments[:, :n_comments], doubtful
