/* Enough MessagePack for states, configurations and `Serde<T>`. Any full library does as well.
 *
 * Rust writes a struct as a map from its fields' names, a tuple or a `Vec` as an array, and `None`
 * as nil. Every function here is for [any thread; any stage].
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */

#ifndef OBJSYS_PACK_H
#define OBJSYS_PACK_H

#include "objsys.h"

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Writing ---- */

/* Start with OBJSYS_PACKER, and end with objsys_pack_return or free(ptr). */
typedef struct objsys_packer { uint8_t *ptr; size_t len, capacity; bool failed; } objsys_packer;
#define OBJSYS_PACKER {NULL, 0, 0, false}

static inline void objsys_pack_raw(objsys_packer *out, const void *bytes, size_t len) {
    if (out->failed || len == 0) return;
    if (len > out->capacity - out->len) {
        size_t capacity = 2 * (out->len + len);
        bool fits = len < SIZE_MAX / 2 - out->len;
        uint8_t *grown = fits ? (uint8_t *)realloc(out->ptr, capacity) : NULL;
        out->failed = !grown;
        if (!grown) return;
        out->ptr = grown;
        out->capacity = capacity;
    }
    memcpy(out->ptr + out->len, bytes, len);
    out->len += len;
}

/* A marker, then `value` in `width` bytes. */
static inline void objsys_pack_head(objsys_packer *out, uint8_t marker, uint64_t value,
                                    size_t width) {
    uint8_t head[9] = {marker};
    if (width < 8 && value >> 8 * width) out->failed = true;
    for (size_t at = width; at > 0; at--, value >>= 8) head[at] = (uint8_t)value;
    objsys_pack_raw(out, head, 1 + width);
}

static inline void objsys_pack_nil(objsys_packer *out) { objsys_pack_head(out, 0xc0, 0, 0); }

static inline void objsys_pack_bool(objsys_packer *out, bool value) {
    objsys_pack_head(out, value ? 0xc3 : 0xc2, 0, 0);
}

static inline void objsys_pack_uint(objsys_packer *out, uint64_t value) {
    objsys_pack_head(out, 0xcf, value, 8);
}

static inline void objsys_pack_int(objsys_packer *out, int64_t value) {
    objsys_pack_head(out, 0xd3, (uint64_t)value, 8);
}

static inline void objsys_pack_float(objsys_packer *out, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    objsys_pack_head(out, 0xcb, bits, 8);
}

static inline void objsys_pack_str(objsys_packer *out, objsys_str text) {
    objsys_pack_head(out, 0xdb, text.len, 4);
    objsys_pack_raw(out, text.ptr, text.len);
}

static inline void objsys_pack_bytes(objsys_packer *out, const void *bytes, size_t len) {
    objsys_pack_head(out, 0xc6, len, 4);
    objsys_pack_raw(out, bytes, len);
}

/* Follow it with `count` values. */
static inline void objsys_pack_array(objsys_packer *out, size_t count) {
    objsys_pack_head(out, 0xdd, count, 4);
}

/* Follow it with `count` keys, each with its value. */
static inline void objsys_pack_map(objsys_packer *out, size_t count) {
    objsys_pack_head(out, 0xdf, count, 4);
}

/* Ends `save`, or a method that returns `Serde<T>`: delivers what was written, and frees it. */
static inline objsys_outcome objsys_pack_return(objsys_reply *reply, objsys_packer *out) {
    objsys_bytes bytes = {out->ptr, out->len};
    objsys_outcome outcome = out->failed ? objsys_fail("the value is too large to encode")
                                         : objsys_deliver(reply, &bytes);
    objsys_packer empty = OBJSYS_PACKER;
    free(out->ptr);
    *out = empty;
    return outcome;
}

/* ---- Reading ----
 *
 * Each function reads from the front of `in`, and moves it on. If something else is there, or it
 * is cut short or out of range, the function returns false and leaves `in` as it was. */

/* A value's head. Its `family` is the marker that the functions above write for its type. */
typedef struct objsys_packed { uint8_t family; uint64_t number; const uint8_t *data; } objsys_packed;

static inline bool objsys_unpack_head(objsys_bytes *in, objsys_packed *head) {
    /* For each marker from 0xc0: its family, and how many bytes its number has. */
    static const uint8_t forms[32][2] = {
        {0xc0, 0}, {0xc1, 0}, {0xc2, 0}, {0xc3, 0}, {0xc6, 1}, {0xc6, 2}, {0xc6, 4}, {0xc9, 1},
        {0xc9, 2}, {0xc9, 4}, {0xca, 4}, {0xcb, 8}, {0xcf, 1}, {0xcf, 2}, {0xcf, 4}, {0xcf, 8},
        {0xd3, 1}, {0xd3, 2}, {0xd3, 4}, {0xd3, 8}, {0xc9, 0}, {0xc9, 0}, {0xc9, 0}, {0xc9, 0},
        {0xc9, 0}, {0xdb, 1}, {0xdb, 2}, {0xdb, 4}, {0xdd, 2}, {0xdd, 4}, {0xdf, 2}, {0xdf, 4},
    };
    if (in->len == 0) return false;
    uint8_t marker = in->ptr[0], family;
    uint64_t number = 0;
    size_t width = 0;
    if (marker < 0x80) family = 0xcf, number = marker;
    else if (marker < 0xa0) family = marker < 0x90 ? 0xdf : 0xdd, number = marker & 15;
    else if (marker < 0xc0) family = 0xdb, number = marker & 31;
    else if (marker < 0xe0) family = forms[marker & 31][0], width = forms[marker & 31][1];
    else family = 0xd3, number = UINT64_MAX << 8 | marker;
    if (family == 0xc1 || width >= in->len) return false;
    if (family == 0xd3 && width && in->ptr[1] >= 0x80) number = UINT64_MAX;
    for (size_t at = 1; at <= width; at++) number = number << 8 | in->ptr[at];

    /* An extension has a byte for its type, and without a length, 1 to 16 more. */
    if (family == 0xc9) number = 1 + (width ? number : UINT64_C(1) << (marker - 0xd4));
    uint64_t data = family == 0xc6 || family == 0xc9 || family == 0xdb ? number : 0;
    if (data > in->len - 1 - width) return false;
    head->family = family;
    head->number = number;
    head->data = in->ptr + 1 + width;
    in->ptr = head->data + data;
    in->len -= 1 + width + (size_t)data;
    return true;
}

static inline bool objsys_unpack_if(objsys_bytes *in, uint8_t family, uint64_t most,
                                    objsys_packed *head) {
    objsys_bytes rest = *in;
    if (!objsys_unpack_head(&rest, head) || head->family != family || head->number > most)
        return false;
    *in = rest;
    return true;
}

static inline bool objsys_unpack_nil(objsys_bytes *in) {
    objsys_packed head;
    return objsys_unpack_if(in, 0xc0, 0, &head);
}

static inline bool objsys_unpack_bool(objsys_bytes *in, bool *value) {
    objsys_packed head;
    if (!objsys_unpack_if(in, 0xc2, 0, &head) && !objsys_unpack_if(in, 0xc3, 0, &head))
        return false;
    *value = head.family == 0xc3;
    return true;
}

static inline bool objsys_unpack_uint(objsys_bytes *in, uint64_t *value) {
    objsys_packed head;
    if (!objsys_unpack_if(in, 0xcf, UINT64_MAX, &head) &&
        !objsys_unpack_if(in, 0xd3, INT64_MAX, &head))
        return false;
    *value = head.number;
    return true;
}

static inline bool objsys_unpack_int(objsys_bytes *in, int64_t *value) {
    objsys_packed head;
    if (!objsys_unpack_if(in, 0xcf, INT64_MAX, &head) &&
        !objsys_unpack_if(in, 0xd3, UINT64_MAX, &head))
        return false;
    *value = (int64_t)head.number;
    return true;
}

static inline bool objsys_unpack_float(objsys_bytes *in, double *value) {
    objsys_packed head;
    if (objsys_unpack_if(in, 0xca, UINT32_MAX, &head)) {
        uint32_t bits = (uint32_t)head.number;
        float single;
        memcpy(&single, &bits, sizeof single);
        *value = (double)single;
        return true;
    }
    if (!objsys_unpack_if(in, 0xcb, UINT64_MAX, &head)) return false;
    memcpy(value, &head.number, sizeof *value);
    return true;
}

/* The text points into `in`. */
static inline bool objsys_unpack_str(objsys_bytes *in, objsys_str *text) {
    objsys_packed head;
    if (!objsys_unpack_if(in, 0xdb, UINT32_MAX, &head)) return false;
    text->ptr = (const char *)head.data;
    text->len = (size_t)head.number;
    return true;
}

/* `count` is never more than the number of bytes in `in`, so it is safe to allocate that many. */
static inline bool objsys_unpack_array(objsys_bytes *in, size_t *count) {
    objsys_packed head;
    if (!objsys_unpack_if(in, 0xdd, in->len, &head)) return false;
    *count = (size_t)head.number;
    return true;
}

static inline bool objsys_unpack_map(objsys_bytes *in, size_t *count) {
    objsys_packed head;
    if (!objsys_unpack_if(in, 0xdf, in->len, &head)) return false;
    *count = (size_t)head.number;
    return true;
}

/* Copies a byte string, or a `Vec<u8>`, which Rust writes as an array. A `capacity` of `in->len` is
 * always enough. */
static inline bool objsys_unpack_bytes(objsys_bytes *in, uint8_t *buffer, size_t capacity,
                                       size_t *len) {
    objsys_bytes rest = *in;
    objsys_packed head;
    uint64_t byte;
    if (objsys_unpack_if(&rest, 0xc6, capacity, &head)) {
        if (head.number) memcpy(buffer, head.data, (size_t)head.number);
    } else if (objsys_unpack_if(&rest, 0xdd, capacity, &head)) {
        for (size_t at = 0; at < head.number; at++) {
            if (!objsys_unpack_uint(&rest, &byte) || byte > 0xff) return false;
            buffer[at] = (uint8_t)byte;
        }
    } else {
        return false;
    }
    *len = (size_t)head.number;
    *in = rest;
    return true;
}

/* Skips one value of any type, with everything inside it. */
static inline bool objsys_unpack_skip(objsys_bytes *in) {
    objsys_bytes rest = *in;
    objsys_packed head;
    for (uint64_t left = 1; left > 0; left--) {
        if (left > rest.len || !objsys_unpack_head(&rest, &head)) return false;
        if (head.family == 0xdd) left += head.number;
        if (head.family == 0xdf) left += 2 * head.number;
    }
    *in = rest;
    return true;
}

/* Finds a field of the struct at the front of `map`, and points `value` at that field's value. */
static inline bool objsys_unpack_field(objsys_bytes map, const char *name, objsys_bytes *value) {
    size_t count, len = strlen(name);
    objsys_str key;
    if (!objsys_unpack_map(&map, &count)) return false;
    for (; count > 0 && objsys_unpack_str(&map, &key); count--) {
        if (key.len == len && memcmp(key.ptr, name, len) == 0) {
            *value = map;
            return true;
        }
        if (!objsys_unpack_skip(&map)) break;
    }
    return false;
}

/* Appends `entry` to `out` as plain MessagePack, which the functions above can read. Use it for a
 * store's entries, because Rust writes those in the exact format (see docs/abi.md). Returns false
 * if the entry is damaged, if it contains a `Some(None)` or the like, or if `out` has failed. */
static inline bool objsys_pack_plain(objsys_packer *out, objsys_bytes entry) {
    if (entry.len > 0 && entry.ptr[0] == 0xc1) entry.ptr++, entry.len--;
    while (entry.len > 0) {
        const uint8_t *token = entry.ptr;
        if (token[0] != 0xc1) {
            objsys_packed head;
            if (!objsys_unpack_head(&entry, &head)) return false;
            objsys_pack_raw(out, token, (size_t)(entry.ptr - token));
            continue;
        }
        size_t len = entry.len > 1 && (token[1] == 2 || token[1] == 3) ? 18 : 2;
        if (len > entry.len || token[1] < 1 || token[1] > 4) return false;
        if (token[1] == 1) objsys_pack_array(out, 0); /* A unit struct. */
        if (len == 18) objsys_pack_bytes(out, token + 2, 16); /* A 128-bit number. */
        /* The token for a `Vec<u8>` is followed by a byte string, which the next iteration
         * copies. */
        entry.ptr += len;
        entry.len -= len;
    }
    return !out->failed;
}

#ifdef __cplusplus
}
#endif

#endif
