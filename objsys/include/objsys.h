/* The objsys plugin ABI, version 1, for C11 and C++17.
 *
 * A plugin includes the header that `objsys header` writes for its interface, which includes this
 * one. It defines a manifest with OBJSYS_MANIFEST, and the function objsys_attach.
 *
 * Each function below is marked [thread; stage]. A library's stages are, in order:
 *
 *   attach    objsys_attach runs, once.
 *   serving   Instances are created, called and destroyed.
 *   stopping  No instance is left, and `stop` has run. Holds and threads may remain.
 *   cleanup   No hold or thread is left. `cleanup` runs, and the library is unmapped.
 *
 * An instance's stages are: created, restored (only in a swap), published, retired, destroyed.
 *
 * "Borrowed" means that the sender owns the memory, and that it is valid until the function
 * returns. Only the side that allocated memory frees it. No exception or longjmp may leave a
 * function that objsys calls.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */

#ifndef OBJSYS_H
#define OBJSYS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Values ---- */

/* `len` elements. In every slice, `ptr` may be null or dangling when `len` is 0. */
typedef struct objsys_slice { const void *ptr; size_t len; } objsys_slice;
/* `&[u8]` and `Vec<u8>`; also `Serde<T>`, states and configurations, which are MessagePack. */
typedef struct objsys_bytes { const uint8_t *ptr; size_t len; } objsys_bytes;
/* `&str` and `String`: UTF-8, with no zero at its end. */
typedef struct objsys_str { const char *ptr; size_t len; } objsys_str;

typedef struct objsys_duration { uint64_t secs; uint32_t nanos; } objsys_duration;
typedef uint32_t objsys_char; /* A Unicode scalar value. */
typedef uint8_t objsys_unit;  /* `()`. Its value means nothing. */
#ifdef __SIZEOF_INT128__
__extension__ typedef __int128 objsys_i128;
__extension__ typedef unsigned __int128 objsys_u128;
#endif

enum { OBJSYS_NONE = 0, OBJSYS_SOME = 1 }; /* The tag of an `Option`. */
enum { OBJSYS_OK = 0, OBJSYS_ERR = 1 };    /* The tag of a `Result`. */

/* ---- Calls ---- */

enum {
    OBJSYS_FAILED = 1,   /* A kind that is not listed here also counts as this. */
    OBJSYS_PANICKED = 2,
    OBJSYS_RESTART = 3,  /* See objsys_restart. */
    OBJSYS_PENDING = 4,  /* An async call is not ready, and will wake its waker. */
    OBJSYS_UNLOADED = 5, /* From the host: the object has been unloaded. */
    OBJSYS_REFUSED = 6   /* From the host: an interposer refused the call. */
};

/* Why a function returned no value. The sender owns the fault, and keeps it valid until the
 * receiver calls `free`. */
typedef struct objsys_fault {
    uint32_t kind;
    objsys_str message;
    /* [the receiver's thread; at once] Null for a static fault. */
    void (*free)(struct objsys_fault *fault);
} objsys_fault;

/* What every function returns. Make one with the functions at the end of this file. */
typedef struct objsys_outcome {
    objsys_fault *fault; /* Null on success. */
    uint64_t word;       /* Begins with the result's bytes, if that is a scalar that fits. */
} objsys_outcome;

/* Receives a result that does not fit in the outcome's word. It is borrowed, and null if the result
 * does go in the word. */
typedef struct objsys_reply {
    /* [any thread; once, during the call] Copies `value`. The value and everything that it points
     * to are borrowed. C passes false for `utf8`, so that its strings are checked. */
    void (*deliver)(struct objsys_reply *reply, const void *value, bool utf8);
} objsys_reply;

/* Any function. Its real type follows from its key. */
typedef void (*objsys_function)(void);

/* Replaces the items of a `&mut [T]` that was lent as a copy: see OBJSYS_WRITE_BACK. */
typedef objsys_outcome (*objsys_write_back_fn)(void *origin, objsys_slice items);

/* ---- Objects ---- */

typedef struct objsys_method {
    uint64_t key; /* The hash of the method's name and signature. */
    /* [any thread, many at once; restored to retired] (self, arguments.., reply) -> outcome.
     * The arguments are borrowed. Only a blocking method may sleep. Never null. */
    objsys_function function;
} objsys_method;

/* Static, in the plugin's own image. Write one with OBJSYS_VTABLE. */
typedef struct objsys_vtable {
    size_t size;
    objsys_slice methods; /* Of objsys_method, in any order. */
    /* [any thread; once, after the last call has returned] Never null. */
    objsys_outcome (*destroy)(void *self);
} objsys_vtable;

typedef struct objsys_object { void *self; const objsys_vtable *vtable; } objsys_object;

enum { OBJSYS_SHORT = 0, OBJSYS_BLOCKING = 1, OBJSYS_ASYNC = 2 };

/* The caller's half of a call through a handle. Generated `_call` functions make these. */
typedef struct objsys_request {
    objsys_str method; /* Borrowed. For interposers and reports. */
    uint32_t kind;     /* OBJSYS_SHORT, OBJSYS_BLOCKING or OBJSYS_ASYNC, as the method is. */
    /* [the caller's thread; during the call, again after each restart] Calls the method on the
     * borrowed `object`. Returns 0 on success, and otherwise the kind of the fault. */
    uint32_t (*body)(void *context, const objsys_object *object);
    void *context;
} objsys_request;

/* A counted reference to an object. After a swap it refers to the new version. A handle in an
 * argument is borrowed. */
typedef struct objsys_handle { const struct objsys_handle_ops *ops; } objsys_handle;

/* [any thread; while the caller has a reference, its own or borrowed] */
typedef struct objsys_handle_ops {
    size_t size;
    void (*retain)(const objsys_handle *handle);
    /* The last release of an object with no name destroys it, on this thread. */
    void (*release)(const objsys_handle *handle);
    /* The text lives as long as the handle. */
    objsys_str (*name)(const objsys_handle *handle);
    /* Succeeds if the request's body ran, even if the body itself returned a fault. */
    objsys_outcome (*call)(const objsys_handle *handle, const objsys_request *request);
    /* An async call: start, poll from one thread at a time, destroy its task, then finish.
     * The handle and the method's name must outlive it. */
    void *(*start)(const objsys_handle *handle, objsys_str method);
    objsys_outcome (*poll)(void *call, const objsys_request *request, const objsys_handle *waker);
    void (*finish)(void *call);
} objsys_handle_ops;

/* The start of a running async method's state. The method returns this struct's address in the
 * word, and its caller then owns the task. Generated headers leave async methods out. */
typedef struct objsys_task {
    /* [any thread, one at a time; until it gives anything but OBJSYS_PENDING] */
    objsys_outcome (*poll)(struct objsys_task *task, const objsys_handle *waker,
                           objsys_reply *reply);
    /* [any thread; once, finished or not] */
    objsys_outcome (*destroy)(struct objsys_task *task);
} objsys_task;

#define OBJSYS_WAKE_KEY UINT64_C(1)   /* A waker's method: (self, reply). */
#define OBJSYS_LOOKUP_KEY UINT64_C(2) /* A directory's: (self, name, interfaces, reply). */

/* ---- Classes and the plugin ---- */

/* An object, as the owner of stores and counters: see objsys_store.h. */
typedef struct objsys_owner objsys_owner;

/* What a constructor is given. All of it is borrowed. */
typedef struct objsys_creation {
    size_t size;
    objsys_str name;                /* The object's name. */
    objsys_bytes config;            /* Empty if the host gave no configuration. */
    const objsys_handle *directory; /* For generated `_lookup` functions. Retain it to keep it. */
    const objsys_owner *owner;      /* Only there if the host has the extension for stores. */
} objsys_creation;

enum {
    OBJSYS_SWAP_WAITING = 1,   /* A swap waits for blocking calls to end. They can restart. */
    OBJSYS_SWAP_WITHDRAWN = 2, /* That swap has stopped waiting. This version keeps serving. */
    OBJSYS_RETIRING = 3,       /* The last notice. Stop threads, and restart sleeping calls. */
    OBJSYS_BEFORE_SAVE = 4     /* No call is running. Let workers finish; `save` is next. */
};

/* Static. `save` and `restore` are set if, and only if, the manifest gives the class a state. */
typedef struct objsys_class {
    size_t size; /* sizeof(objsys_class) */
    const objsys_vtable *vtable;
    /* [any thread, many at once; serving] Returns objsys_instance(self). Never null. */
    objsys_outcome (*create)(const objsys_creation *creation);
    /* [any thread; published, while a swap delays calls] Delivers the state as an objsys_bytes. It
     * must leave the instance usable, because the swap may still fail. The swap does not pause the
     * plugin's own threads. The host may also call this once just after `restore`, to find out
     * which fields were not read. */
    objsys_outcome (*save)(void *self, objsys_reply *reply);
    /* [any thread; at most once, before any call] `state` is borrowed, and in the format that
     * `version` names: the class's own, or one that it accepts. */
    objsys_outcome (*restore)(void *self, uint32_t version, objsys_bytes state);
    /* [any thread, one at a time, while calls run; created to retired] Records the notice, wakes
     * any sleeping calls, and returns. It must ignore a notice that it does not know. May be
     * null. */
    objsys_outcome (*notify)(void *self, uint32_t notice);
} objsys_class;

/* Static. Write one with OBJSYS_PLUGIN. */
typedef struct objsys_plugin {
    size_t size;
    objsys_slice classes; /* Of pointers to objsys_class, in the manifest's order. */
    /* [a host thread; begins stopping] Tells the plugin's threads to end. May be null. */
    objsys_outcome (*stop)(void);
    /* [a host thread; cleanup] Frees what statics own. May be null. The destructors of
     * thread-locals and keys may run during it or after it. */
    objsys_outcome (*cleanup)(void);
} objsys_plugin;

/* The host owns it, and it outlives the plugin. [any thread; attach to stopping] */
typedef struct objsys_host {
    size_t size;
    /* Takes over an object, and returns one reference to it. The object has no name, is never
     * swapped, and keeps the library mapped until it is destroyed. */
    const objsys_handle *(*share)(objsys_object object);
    /* Takes a hold, which keeps the library that contains `address` mapped. Pass the address of a
     * static, for example. The caller owns the hold, which is null if there is no such library. A
     * thread from pthread_create already has a hold. For any other thread, take one before starting
     * the thread, and see OBJSYS_JOINS_OWN_THREADS. */
    void *(*hold)(const void *address);
    /* Releases a hold. The library could be unmapped before this returns, so call it only where
     * something else keeps the library mapped, as inside a method. Null is ignored. */
    void (*release)(void *hold);
    /* Releases a hold once the calling thread has ended. Null is ignored. */
    void (*release_at_thread_exit)(void *hold);
    /* An optional table, which outlives the plugin, or null. `name` is borrowed. */
    const void *(*extension)(objsys_str name);
} objsys_host;

/* The extension OBJSYS_CPUS, for state that is kept for each CPU. An older host has none.
 * [any thread; attach to stopping] */
#define OBJSYS_CPUS "objsys.cpus"
typedef struct objsys_cpus {
    size_t size;
    uint32_t (*current)(void);  /* The CPU that this thread was on a moment ago. */
    uint32_t (*possible)(void); /* One more than the highest number that a CPU can have. */
    int32_t (*rseq_offset)(void); /* From the thread pointer to its `struct rseq`, or 0. */
} objsys_cpus;

#ifdef _WIN32
#define OBJSYS_EXPORT __declspec(dllexport)
#else
#define OBJSYS_EXPORT __attribute__((visibility("default")))
#endif

/* [the opening thread; attach] The plugin defines this. Returning null fails the open. */
OBJSYS_EXPORT const objsys_plugin *objsys_attach(const objsys_host *host);

/* Whether one of the host's tables is long enough to have `field`. Check this before you use a
 * field that was added after version 1, because an older host's table ends before that field. */
#define OBJSYS_HAS(type, table, field) \
    ((table)->size >= offsetof(type, field) + sizeof((table)->field))

#define OBJSYS_COUNT(array) (sizeof(array) / sizeof((array)[0]))
/* `methods` is an array of what the generated `_METHOD` macros give. */
#define OBJSYS_VTABLE(methods, destroy) \
    {sizeof(objsys_vtable), {methods, OBJSYS_COUNT(methods)}, destroy}
/* `classes` is an array of `const objsys_class *`. */
#define OBJSYS_PLUGIN(classes, stop, cleanup) \
    {sizeof(objsys_plugin), {classes, OBJSYS_COUNT(classes)}, stop, cleanup}

/* A vtable's entry, which does not compile unless `function` has this type. */
#ifdef __cplusplus
#define OBJSYS_METHOD(key, type, function) \
    {key, reinterpret_cast<objsys_function>(static_cast<type>(function))}
#else
#define OBJSYS_METHOD(key, type, function) \
    {key, (objsys_function)_Generic(function, type: function)}
#endif

/* ---- The manifest ----
 *
 * These macros paste string literals into JSON, so a name has no quote or backslash in it. */

OBJSYS_EXPORT extern const char objsys_manifest[];

#ifdef __APPLE__
#define OBJSYS_IN_MANIFEST_SECTION __extension__ __attribute__((used, section("__TEXT,__objsys")))
#elif defined(_MSC_VER) && !defined(__clang__)
#pragma section(".objsys", read)
#define OBJSYS_IN_MANIFEST_SECTION __declspec(allocate(".objsys"))
#else
#define OBJSYS_IN_MANIFEST_SECTION __extension__ __attribute__((used, section(".objsys")))
#endif

/* `flags` is OBJSYS_NO_FLAGS, or flags side by side. `classes` has "," between its classes. */
#define OBJSYS_MANIFEST(name, version, flags, classes)                                 \
    OBJSYS_IN_MANIFEST_SECTION const char objsys_manifest[] =                          \
        "{\"abi\":1,\"name\":\"" name "\",\"version\":\"" version "\"" flags           \
        ",\"classes\":[" classes "]}"

#define OBJSYS_NO_FLAGS ""
/* Promises that every thread which objsys cannot track, such as one from thrd_create or
 * std::thread, is joined or has a hold. Without this flag, a library that can start such threads
 * stays mapped for good. */
#define OBJSYS_JOINS_OWN_THREADS ",\"joins_own_threads\":true"
/* Thread-locals must be destroyed on their own threads. The library stays mapped until those
 * threads end. */
#define OBJSYS_THREAD_BOUND_LOCALS ",\"thread_bound_locals\":true"
/* Once the library is unmapped, the host frees the heap blocks, descriptors and mappings that the
 * library acquired and did not release. The library must give none of them to other code to keep or
 * to free. */
#define OBJSYS_FREE_LEFTOVERS ",\"free_leftovers\":true"

/* `interfaces` is a generated `_INTERFACES` macro. */
#define OBJSYS_CLASS(name, interfaces, state) \
    "{\"name\":\"" name "\"" state ",\"interfaces\":" interfaces "}"

#define OBJSYS_NO_STATE ""
/* Unless it says otherwise, a Rust class's state has its interface's name, and version 1. */
#define OBJSYS_STATE(name, version) OBJSYS_STATE_ACCEPTING(name, version, )
/* The last arguments are the other versions that `restore` can read. */
#define OBJSYS_STATE_ACCEPTING(name, version, ...)                           \
    ",\"state\":{\"name\":\"" name "\",\"version\":" OBJSYS_QUOTE(version) \
    ",\"accepts\":[" OBJSYS_QUOTE(__VA_ARGS__) "]}"
#define OBJSYS_QUOTE(...) #__VA_ARGS__

/* ---- Making outcomes. [any thread; any stage] ---- */

/* A view of a zero-terminated string. */
static inline objsys_str objsys_text(const char *text) {
    objsys_str view = {text, strlen(text)};
    return view;
}

/* Success, for a function with no result. */
static inline objsys_outcome objsys_done(void) {
    objsys_outcome outcome = {NULL, 0};
    return outcome;
}

/* Success, for `create`. */
static inline objsys_outcome objsys_instance(void *self) {
    objsys_outcome outcome = {NULL, (uintptr_t)self};
    return outcome;
}

/* Success, with a scalar of at most 8 bytes. Generated `_return` functions use this or
 * objsys_deliver. */
static inline objsys_outcome objsys_word(const void *value, size_t size) {
    objsys_outcome outcome = objsys_done();
    memcpy(&outcome.word, value, size);
    return outcome;
}

/* Success, with any other value. The caller has its copy when this returns. */
static inline objsys_outcome objsys_deliver(objsys_reply *reply, const void *value) {
    reply->deliver(reply, value, false);
    return objsys_done();
}

static inline void objsys_free_fault(objsys_fault *fault) { free(fault); }

/* A fault of any kind, with a copy of `message`. Return it, or give it to objsys_discard. */
static inline objsys_outcome objsys_fault_of(uint32_t kind, objsys_str message) {
    static objsys_fault no_memory = {OBJSYS_FAILED, {"out of memory", 13}, NULL};
    objsys_outcome outcome = {&no_memory, 0};
    objsys_fault *fault = (objsys_fault *)malloc(sizeof *fault + message.len);
    if (fault) {
        char *copy = (char *)fault + sizeof *fault;
        if (message.len) memcpy(copy, message.ptr, message.len);
        fault->kind = kind;
        fault->message.ptr = copy;
        fault->message.len = message.len;
        fault->free = objsys_free_fault;
        outcome.fault = fault;
    }
    return outcome;
}

/* Failure. The caller gets an error with a copy of `message`, and the object stays usable. */
static inline objsys_outcome objsys_fail(const char *message) {
    return objsys_fault_of(OBJSYS_FAILED, objsys_text(message));
}

/* Return this from a blocking method to have the same call repeated, in whichever version is
 * current by then. Restart a call only if it has had no effect yet. Returned from a short method,
 * this fails the call. */
static inline objsys_outcome objsys_restart(void) {
    const char *message = "only a blocking or async call to a named object can be restarted";
    return objsys_fault_of(OBJSYS_RESTART, objsys_text(message));
}

/* Frees an outcome's fault, if it has one. Every fault that is not returned needs this. */
static inline void objsys_discard(objsys_outcome outcome) {
    if (outcome.fault && outcome.fault->free) outcome.fault->free(outcome.fault);
}

static inline objsys_outcome objsys_write_back(objsys_write_back_fn write_back, void *origin,
                                               const void *ptr, size_t len) {
    objsys_slice items = {ptr, len};
    return write_back ? write_back(origin, items) : objsys_done();
}

/* [the method's thread; during the call] Use this after changing the items of a `&mut [T]`. It
 * sends the changes to the caller, which copies the items and what they point to. It gives an
 * outcome. */
#define OBJSYS_WRITE_BACK(slice) \
    objsys_write_back((slice).write_back, (slice).origin, (slice).ptr, (slice).len)

#ifdef __cplusplus
}
#endif

#endif
