/* Calling handles and callbacks from C. Generated `_call` and `_lookup` functions build on this.
 *
 * Each gives an outcome that the caller owns. If it has a fault, either give it to
 * objsys_discard, or return objsys_pass_on(outcome).
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */

#ifndef OBJSYS_CALL_H
#define OBJSYS_CALL_H

#include "objsys.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Takes a reference of the caller's own. [any thread; while `handle` is valid] */
static inline const objsys_handle *objsys_retain(const objsys_handle *handle) {
    handle->ops->retain(handle);
    return handle;
}

/* Gives up a reference of the caller's own. Null is ignored. [any thread; any stage] */
static inline void objsys_release(const objsys_handle *handle) {
    if (handle) handle->ops->release(handle);
}

/* Converts the outcome of an inner call into one that a method can return. For example, if the
 * inner object was unloaded, the method's caller must not conclude that the outer object was. This
 * takes ownership of `outcome`. */
static inline objsys_outcome objsys_pass_on(objsys_outcome outcome) {
    if (!outcome.fault || outcome.fault->kind == OBJSYS_PANICKED) return outcome;
    objsys_outcome failed = outcome.fault->kind == OBJSYS_UNLOADED
                                ? objsys_fail("an object that it called has been unloaded")
                                : objsys_fault_of(OBJSYS_FAILED, outcome.fault->message);
    objsys_discard(outcome);
    return failed;
}

/* Every string in an argument must pass this test. A `_call` function checks the arguments that are
 * strings. The caller must check strings inside other values itself. */
static inline bool objsys_is_utf8(objsys_str text) {
    static const uint32_t least[] = {0, 0x80, 0x800, 0x10000};
    for (size_t at = 0; at < text.len;) {
        uint32_t code = (uint8_t)text.ptr[at++];
        if (code < 0x80) continue;
        size_t more = code >= 0xf0 ? 3 : code >= 0xe0 ? 2 : 1;
        if (code < 0xc0 || code > 0xf7 || more > text.len - at) return false;
        code &= 0x3fu >> more;
        for (size_t end = at + more; at < end; at++) {
            if (((uint8_t)text.ptr[at] & 0xc0) != 0x80) return false;
            code = code << 6 | ((uint8_t)text.ptr[at] & 0x3fu);
        }
        if (code < least[more] || code > 0x10ffff || (code >= 0xd800 && code < 0xe000)) return false;
    }
    return true;
}

/* [any thread; once, during the call] Receives a result that contains pointers. `value` is
 * borrowed: to keep it, copy what it points to, and retain its handles. */
typedef void (*objsys_receive)(void *context, const void *value);

/* ---- The rest is for generated code. ---- */

/* Calls `function` by its real type, with the values that `arguments` points to. */
typedef objsys_outcome (*objsys_jump)(objsys_function function, void *self,
                                      const void *const *arguments, objsys_reply *reply);

typedef struct objsys_invocation {
    objsys_reply reply;
    objsys_jump jump;
    const void *const *arguments;
    bool in_word;
    objsys_receive receive; /* If null, `size` bytes of the result are copied to `context`. */
    void *context;
    size_t size;
    bool received;
    uint64_t key;
    objsys_outcome outcome;
} objsys_invocation;

static inline void objsys_take_result(objsys_reply *reply, const void *value, bool utf8) {
    objsys_invocation *call = (objsys_invocation *)reply;
    (void)utf8;
    if (call->received) return;
    call->received = true;
    if (call->receive) call->receive(call->context, value);
    else if (call->context && call->size) memcpy(call->context, value, call->size);
}

static inline objsys_invocation objsys_prepare(objsys_jump jump, const void *const *arguments,
                                               bool in_word, objsys_receive receive,
                                               void *context, size_t size) {
    objsys_invocation call = {
        {objsys_take_result}, jump, arguments, in_word, receive, context, size, false, 0, {NULL, 0},
    };
    return call;
}

static inline objsys_outcome objsys_invoke(objsys_function function, void *self,
                                           objsys_invocation call) {
    objsys_reply *reply = call.in_word ? NULL : &call.reply;
    objsys_outcome outcome = call.jump(function, self, call.arguments, reply);
    if (outcome.fault) {
        /* The callee may be unmapped as soon as the call ends, and its fault with it. */
        objsys_outcome copy = objsys_fault_of(outcome.fault->kind, outcome.fault->message);
        objsys_discard(outcome);
        return copy;
    }
    if (call.in_word) objsys_take_result(&call.reply, &outcome.word, false);
    return call.received ? objsys_done() : objsys_fail("the method returned no value");
}

static inline uint32_t objsys_call_body(void *context, const objsys_object *object) {
    objsys_invocation *call = (objsys_invocation *)context;
    const objsys_method *methods = (const objsys_method *)object->vtable->methods.ptr;
    size_t at = 0, count = object->vtable->methods.len;
    while (at < count && methods[at].key != call->key) at++;
    objsys_discard(call->outcome); /* From an earlier run that asked for a restart. */
    call->outcome = at < count ? objsys_invoke(methods[at].function, object->self, *call)
                               : objsys_fail("the object has no method with this signature");
    return call->outcome.fault ? call->outcome.fault->kind : 0;
}

static inline objsys_outcome objsys_call(const objsys_handle *handle, const char *method,
                                         uint64_t key, uint32_t kind, objsys_invocation call) {
    objsys_request request = {objsys_text(method), kind, objsys_call_body, &call};
    call.key = key;
    objsys_outcome outcome = handle->ops->call(handle, &request);
    if (!outcome.fault) return call.outcome;
    objsys_discard(call.outcome);
    /* cppcheck-suppress returnDanglingLifetime ; the host's fault does not point to the request */
    return outcome;
}

static inline objsys_outcome objsys_lookup_jump(objsys_function function, void *self,
                                                const void *const *arguments, objsys_reply *reply) {
    typedef objsys_outcome (*lookup_fn)(void *, objsys_str, objsys_str, objsys_reply *);
    return ((lookup_fn)function)(self, objsys_text((const char *)arguments[0]),
                                 objsys_text((const char *)arguments[1]), reply);
}

static inline void objsys_keep_handle(void *context, const void *value) {
    *(const objsys_handle **)context = objsys_retain(*(const objsys_handle *const *)value);
}

static inline objsys_outcome objsys_lookup(const objsys_handle *directory, const char *name,
                                           const char *interfaces, const objsys_handle **found) {
    const void *arguments[] = {name, interfaces};
    *found = NULL;
    return objsys_call(
        directory, "lookup", OBJSYS_LOOKUP_KEY, OBJSYS_SHORT,
        objsys_prepare(objsys_lookup_jump, arguments, false, objsys_keep_handle, found, 0));
}

#ifdef __cplusplus
}
#endif

#endif
