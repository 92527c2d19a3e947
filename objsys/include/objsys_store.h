/* Stores and counters: state that the host keeps for an object, and that all its versions share.
 *
 * Keys and values are MessagePack, which objsys_pack.h writes. They are borrowed, and the host copies
 * them. Two keys are the same if they have the same value, however each was encoded. To read a value
 * or a scanned key, pass it through objsys_pack_plain first, since it may be in Rust's exact format.
 *
 * Every function is for [any thread, many at once; while the caller has a reference]. Each outcome
 * is the caller's: if it has a fault, give it to objsys_discard, or return objsys_pass_on(outcome).
 * Once the object is destroyed, the fault is OBJSYS_UNLOADED.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */

#ifndef OBJSYS_STORE_H
#define OBJSYS_STORE_H

#include "objsys_call.h"
#include "objsys_pack.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The name to give to objsys_host's `extension`, which returns an objsys_stores. */
#define OBJSYS_STORES "objsys.stores"

enum {
    OBJSYS_STORE_VERSION = 64,  /* The store has entries in a version that was not listed. */
    OBJSYS_STORE_DEADLOCK = 65, /* The key is locked by an update that waits for this thread. */
    OBJSYS_STORE_TIMED_OUT = 66 /* The key is locked by an update that has run for ten seconds. */
};

/* The host's side of one store. A reference keeps the address valid, but not the entries. */
typedef struct objsys_store_table objsys_store_table;

/* A value, and the version of its format. Rust's `Context::store` reads and writes version 1. */
typedef struct objsys_entry { uint32_t version; objsys_bytes value; } objsys_entry;

/* [the updating thread; once, during the update] `old` is borrowed, and null if the key has no
 * entry. Pass `reply` to objsys_store_write to change the entry. Otherwise the entry stays as it
 * is. This function may use any store. */
typedef void (*objsys_change)(void *context, const objsys_entry *old, objsys_reply *reply);

typedef struct objsys_stores {
    size_t size;
    /* Retain a creation's `owner` to use it after `create`. That does not keep the object alive. */
    void (*retain_owner)(const objsys_owner *owner);
    void (*release_owner)(const objsys_owner *owner);
    /* Finds or makes a store. The word is an objsys_store_table *, with one reference for the
     * caller. `versions` is a slice of uint32_t: first the version that the caller writes, then the
     * others that it reads. The open fails if an entry is in any other version, or if a reference
     * that writes any other version has not been released. */
    objsys_outcome (*open)(const objsys_owner *owner, objsys_str name, objsys_slice versions);
    /* Null is ignored. */
    void (*release)(const objsys_store_table *table);
    /* The word is 1 if the key has an entry. Unless `reply` is null, it receives the
     * objsys_entry. */
    objsys_outcome (*get)(const objsys_store_table *table, objsys_bytes key, objsys_reply *reply);
    /* The word is 1 if the entry was written. If `careful` is true, an old entry is replaced only
     * if it has the same version and is neither a map nor an array. Any other old entry may have
     * fields that the caller does not know. */
    objsys_outcome (*insert)(const objsys_store_table *table, objsys_bytes key, objsys_entry entry,
                             bool careful);
    /* The word is 1 if the key had an entry. */
    objsys_outcome (*remove)(const objsys_store_table *table, objsys_bytes key);
    /* Calls `change` once. Meanwhile other writes to the key wait, and reads see the old entry. */
    objsys_outcome (*update)(const objsys_store_table *table, objsys_bytes key,
                             objsys_change change, void *context);
    /* The word is the number of entries. */
    objsys_outcome (*len)(const objsys_store_table *table);
    objsys_outcome (*clear)(const objsys_store_table *table);
    /* Delivers some of the keys to `reply`, as an objsys_slice of objsys_bytes. Start with the
     * cursor 0. The word is the next cursor, or 0 at the end. A key that is present for the whole
     * scan is delivered exactly once. */
    objsys_outcome (*scan)(const objsys_store_table *table, uint64_t cursor, objsys_reply *reply);
    /* Finds or makes a counter. The word is a uint64_t *, with one reference for the caller. Use it
     * only through atomic operations, such as __atomic_fetch_add. */
    objsys_outcome (*counter)(const objsys_owner *owner, objsys_str name);
    /* Null is ignored. */
    void (*release_counter)(const uint64_t *counter);
} objsys_stores;

/* An open store. For the functions that have no helper below, call `ops` with `table`. */
typedef struct objsys_store {
    const objsys_stores *ops;
    const objsys_store_table *table;
} objsys_store;

/* [in `create`] Opens a store whose entries are all in `version`. On failure, `table` is null. */
static inline objsys_outcome objsys_store_open(const objsys_host *host,
                                               const objsys_creation *creation, const char *name,
                                               uint32_t version, objsys_store *store) {
    store->ops = (const objsys_stores *)host->extension(objsys_text(OBJSYS_STORES));
    store->table = NULL;
    if (!store->ops) return objsys_fail("the host's version of objsys is too old to have stores");
    objsys_slice versions = {&version, 1};
    objsys_outcome outcome = store->ops->open(creation->owner, objsys_text(name), versions);
    if (!outcome.fault) store->table = (const objsys_store_table *)(uintptr_t)outcome.word;
    return outcome;
}

/* Gives up the reference. The entries stay with the object. */
static inline void objsys_store_close(objsys_store *store) {
    if (store->table) store->ops->release(store->table);
    store->table = NULL;
}

/* If the key has an entry, passes the objsys_entry to `receive`, and the word is 1. */
static inline objsys_outcome objsys_store_get(objsys_store store, objsys_bytes key,
                                              objsys_receive receive, void *context) {
    objsys_invocation call = objsys_prepare(NULL, NULL, false, receive, context, 0);
    return store.ops->get(store.table, key, &call.reply);
}

/* Passes `receive` an objsys_slice of keys, each an objsys_bytes. The word is the next cursor. */
static inline objsys_outcome objsys_store_scan(objsys_store store, uint64_t cursor,
                                               objsys_receive receive, void *context) {
    objsys_invocation call = objsys_prepare(NULL, NULL, false, receive, context, 0);
    return store.ops->scan(store.table, cursor, &call.reply);
}

/* [in an objsys_change] Makes a copy of `entry` the update's result. Null removes the key. */
static inline void objsys_store_write(objsys_reply *reply, const objsys_entry *entry) {
    reply->deliver(reply, entry, false);
}

/* Skips one value within an entry, which may contain the tokens of Rust's exact format. */
static inline bool objsys_store_skip(objsys_bytes *in) {
    for (uint64_t left = 1; left > 0; left--) {
        objsys_packed head;
        if (in->len >= 2 && in->ptr[0] == 0xc1) {
            uint8_t token = in->ptr[1];
            size_t len = token == 2 || token == 3 ? 18 : 2;
            if (token > 4 || len > in->len) return false;
            if (token == 0 || token == 4) left++; /* These two come before a value. */
            in->ptr += len;
            in->len -= len;
        } else if (!objsys_unpack_head(in, &head)) {
            return false;
        } else if (head.family == 0xdd || head.family == 0xdf) {
            left += head.family == 0xdd ? head.number : 2 * head.number;
        }
    }
    return true;
}

/* Appends a copy of the struct in `old`, with the field `name` set to the encoded `value`. All
 * other fields are kept, including those that a newer version has added. A null `old` stands for a
 * struct with no fields. If `old` is not a struct, `out` is marked as failed. */
static inline void objsys_store_pack_field(objsys_packer *out, const objsys_entry *old,
                                           const char *name, objsys_bytes value) {
    static const uint8_t no_fields = 0x80;
    objsys_bytes map = {&no_fields, 1};
    if (old) map = old->value;
    if (map.len > 0 && map.ptr[0] == 0xc1) objsys_pack_raw(out, map.ptr++, 1), map.len--;
    objsys_bytes fields = map;
    size_t count = 0;
    if (!objsys_unpack_map(&fields, &count)) out->failed = true;

    objsys_bytes rest = fields;
    for (size_t at = 0; at < count; at++) {
        objsys_str key = {NULL, 0};
        bool has_key = objsys_unpack_str(&rest, &key) || objsys_store_skip(&rest);
        const uint8_t *start = rest.ptr;
        if (!has_key || !objsys_store_skip(&rest)) out->failed = true;
        if (key.ptr && key.len == strlen(name) && memcmp(key.ptr, name, key.len) == 0) {
            objsys_pack_raw(out, map.ptr, (size_t)(start - map.ptr));
            objsys_pack_raw(out, value.ptr, value.len);
            objsys_pack_raw(out, rest.ptr, rest.len);
            return;
        }
    }
    objsys_pack_map(out, count + 1);
    objsys_pack_raw(out, fields.ptr, fields.len);
    objsys_pack_str(out, objsys_text(name));
    objsys_pack_raw(out, value.ptr, value.len);
}

#ifdef __cplusplus
}
#endif

#endif
