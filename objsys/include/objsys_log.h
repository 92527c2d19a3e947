/* The host's logging table, through which a plugin's events reach the host's `tracing` subscriber.
 *
 * Every function is for [any thread; attach to cleanup]. All that a plugin passes is borrowed, and
 * need not be UTF-8.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */

#ifndef OBJSYS_LOG_H
#define OBJSYS_LOG_H

#include "objsys.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The name to give to objsys_host's `extension`, which returns an objsys_logging. */
#define OBJSYS_LOGGING "objsys.logging"

enum { OBJSYS_LOG_ERROR = 1, OBJSYS_LOG_WARN, OBJSYS_LOG_INFO, OBJSYS_LOG_DEBUG, OBJSYS_LOG_TRACE };

/* A place in the code that logs. The host owns it, and never frees it. Null is never enabled. */
typedef struct objsys_log_site objsys_log_site;

typedef struct objsys_log_description {
    uint32_t level;
    uint32_t line; /* 0 if unknown. */
    bool is_span;
    objsys_str name;
    objsys_str target;
    objsys_str module;   /* Empty if unknown. */
    objsys_str file;     /* Empty if unknown. */
    objsys_slice fields; /* The fields' names, each an objsys_str. */
} objsys_log_description;

enum {
    OBJSYS_FIELD_FORMATTED = 1, /* Text that is shown as it is, such as a message. */
    OBJSYS_FIELD_STR = 2,
    OBJSYS_FIELD_BYTES = 3,
    OBJSYS_FIELD_ERROR = 4,    /* An error's message. */
    OBJSYS_FIELD_BOOL = 5,     /* One byte. */
    OBJSYS_FIELD_SIGNED = 6,   /* 8 or 16 bytes. */
    OBJSYS_FIELD_UNSIGNED = 7, /* 8 or 16 bytes. */
    OBJSYS_FIELD_FLOAT = 8     /* 8 bytes. */
};

/* A field is left out if its site does not list its name, or if its kind or its length is not one
 * of those above. */
typedef struct objsys_log_field {
    objsys_str name;
    uint32_t kind;
    objsys_slice value; /* Text or bytes, or the bytes of a number in the machine's order. */
} objsys_log_field;

#define OBJSYS_CURRENT_SPAN UINT64_C(0)
#define OBJSYS_NO_SPAN UINT64_MAX

/* An event, or the fields of a span. */
typedef struct objsys_log_record {
    const objsys_log_site *site;
    objsys_str plugin_name;
    objsys_str plugin_version;
    uint64_t parent;     /* OBJSYS_CURRENT_SPAN, OBJSYS_NO_SPAN or a span. */
    objsys_slice fields; /* Of objsys_log_field. */
} objsys_log_record;

typedef struct objsys_logging {
    size_t size;
    /* No site with a greater level is enabled now. */
    uint32_t (*max_level)(void);
    /* Finds or makes a site. Equal descriptions give the same one. */
    const objsys_log_site *(*site)(const objsys_log_description *description);
    /* Whether the host wants this site's next record. Ask before each one. */
    bool (*enabled)(const objsys_log_site *site);
    void (*event)(const objsys_log_record *record);
    /* Returns one reference to a new span, which the caller owns. */
    uint64_t (*open_span)(const objsys_log_record *record);
    /* Sets more of a span's fields. */
    void (*record_span)(uint64_t span, const objsys_log_record *record);
    void (*enter_span)(uint64_t span);
    void (*exit_span)(uint64_t span);
    /* Returns another reference. */
    uint64_t (*clone_span)(uint64_t span);
    /* Gives a reference up. */
    void (*close_span)(uint64_t span);
} objsys_logging;

/* Logs a message, with the plugin's name as its target. */
static inline void objsys_log(const objsys_host *host, const char *plugin, const char *version,
                              uint32_t level, const char *message) {
    const objsys_logging *log = (const objsys_logging *)host->extension(objsys_text(OBJSYS_LOGGING));
    if (!log || level > log->max_level()) return;
    objsys_str name = objsys_text("message"), target = objsys_text(plugin), none = {NULL, 0};
    objsys_log_description place = {
        level, 0, false, objsys_text("event"), target, none, none, {&name, 1},
    };
    objsys_log_field field = {name, OBJSYS_FIELD_FORMATTED, {message, strlen(message)}};
    objsys_log_record record = {
        log->site(&place), target, objsys_text(version), OBJSYS_CURRENT_SPAN, {&field, 1},
    };
    if (log->enabled(record.site)) log->event(&record);
}

#ifdef __cplusplus
}
#endif

#endif
