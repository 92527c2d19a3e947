/* Does on request each thing that can outlive a library, and reports to the test by events. */
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <threads.h>

/* The test's function, which may block. */
struct listener { void (*event)(struct listener *, long); };
static struct listener *listener;
static void report(long event) { listener->event(listener, event); }
long listen_with(long to) { listener = (struct listener *)to; return 0; }

int __cxa_thread_atexit_impl(void (*)(void *), void *, void *);
extern void *__dso_handle;

static __thread long variable;
static void destroy_variable(void *value) { report(*(long *)value); }
long set_variable(long event) {
    variable = event;
    return __cxa_thread_atexit_impl(destroy_variable, &variable, &__dso_handle);
}

static pthread_key_t key;
static void destroy_value(void *value) { report((long)value); }
long set_key(long event) { return pthread_setspecific(key, (void *)event); }

static tss_t c11_key;
long set_c11_key(long event) { return tss_set(c11_key, (void *)event); }

/* Neither the key's address nor its destructor is in this library. */
long leak_key(long unused) {
    pthread_key_t local;
    return pthread_key_create(&local, free) ? -1 : (long)local;
}

static pthread_key_t stubborn_key;
static void set_again(void *value) { report((long)value); pthread_setspecific(stubborn_key, value); }
long set_stubborn_key(long event) { return pthread_setspecific(stubborn_key, (void *)event); }

static void *run(void *event) { report((long)event); pthread_exit(0); }
long start_thread(long event) {
    pthread_t thread;
    int status = pthread_create(&thread, 0, run, (void *)event);
    return status ? status : pthread_detach(thread);
}

static void start_from_destructor(void *event) { start_thread((long)event); }
long start_thread_at_end(long event) {
    return __cxa_thread_atexit_impl(start_from_destructor, (void *)event, &__dso_handle);
}

static void on_signal(int number) {}
long handle_signal(long number) { return signal(number, on_signal) == SIG_ERR; }

static struct sigaction previous;
long take_over_signal(long number) {
    return sigaction(number, &(struct sigaction){.sa_handler = on_signal}, &previous);
}
long restore_signal(long number) { return sigaction(number, &previous, 0); }

static void at_close(void) { set_variable(-1); report(start_thread(-1)); }
long misbehave_at_close(long unused) { return atexit(at_close); }

__attribute__((constructor)) static void create_keys(void) {
    pthread_key_create(&key, destroy_value);
    pthread_key_create(&stubborn_key, set_again);
    tss_create(&c11_key, destroy_value);
}

__attribute__((destructor)) static void delete_key(void) {
    if (pthread_key_delete(key)) abort();
}
