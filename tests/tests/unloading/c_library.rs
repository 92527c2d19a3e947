//! Calls to the C library that keep a pointer to the caller's code or data.

use std::ffi::CStr;
use std::{env, ptr};

use objsys::OpenOptions;
use objsys_tests::isolated;

use crate::adoption::{adopt, adopt_with, consult};
use crate::support::*;

/// Loads a library whose `answer` runs `body`, and calls it from a thread that lives on.
fn run(declarations: &str, body: &str, options: OpenOptions) -> (objsys::Registry, Pool) {
    let source = format!("{declarations}\nlong answer(long n) {{ {body}; return 0; }}");
    let folder = Folder::new();
    let path = folder.build("caller.so", &source, &[]);
    let ((registry, oracle), pool) = (consult(adopt_with(&path, options)), Pool::new(1));
    pool.each(move || assert_eq!(oracle.answer(0).unwrap(), 0));
    (registry, pool)
}

#[track_caller]
fn unloads(declarations: &str, body: &str) {
    let (registry, pool) = run(declarations, body, OpenOptions::new());
    unload_wholly(&registry);
    pool.join();
}

#[track_caller]
fn stays(declarations: &str, body: &str, reason: &str) {
    let (registry, pool) = run(declarations, body, OpenOptions::new());
    let given = reason_to_stay(&registry);
    assert!(given.contains(reason), "{given}");
    pool.join();
}

#[test]
fn the_environment_survives_putenv() {
    isolated(|| {
        unloads("", r#"putenv("LITERAL=a=b"); putenv("GONE=1"); putenv("GONE")"#);
        assert_eq!((env::var("LITERAL").unwrap(), env::var_os("GONE")), ("a=b".into(), None));

        let variable = r#"static char entry[] = "VARIABLE=1";"#;
        unloads(variable, r#"putenv(entry); unsetenv("VARIABLE")"#);
        stays(variable, "putenv(entry); entry[9] = '2'", "putenv");
        assert_eq!(env::var("VARIABLE").unwrap(), "2");

        stays(r#"static char *own[] = { "OWN=1", 0 };"#, "environ = own", "`environ`");
        assert_eq!(env::var("OWN").unwrap(), "1");
    });
}

#[test]
fn the_name_of_the_log_is_copied() {
    if let Some(path) = as_host() {
        let (registry, oracle) = consult(adopt(&path));
        oracle.answer(0).unwrap();
        unload_wholly(&registry);
        // With no descriptor to spare, the message goes to the standard error alone, and not to the
        // machine's log.
        let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: both calls get valid arguments.
        unsafe {
            assert_eq!(libc::setrlimit(libc::RLIMIT_NOFILE, &none), 0);
            libc::syslog(libc::LOG_DEBUG, c"from the host".as_ptr());
        }
        return;
    }
    let source = r#"long answer(long n) { openlog("a literal", LOG_PERROR, LOG_USER); return 0; }"#;
    let folder = Folder::new();
    let output = host_process(&[], &folder.build("logger.so", source, &[])).output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("a literal: from the host"),
        "{output:?}"
    );
}

#[test]
fn a_variable_of_the_c_library_keeps_the_library_that_it_points_into() {
    unsafe extern "C" {
        static program_invocation_short_name: *const std::ffi::c_char;
    }
    isolated(|| {
        stays("", r#"program_invocation_short_name = "mine""#, "program_invocation_short_name");
        // SAFETY: it is a C string, as long as the library is mapped.
        assert_eq!(unsafe { CStr::from_ptr(program_invocation_short_name) }, c"mine");
    });
}

#[test]
fn a_streams_buffer_is_not_the_librarys() {
    isolated(|| {
        for call in [
            "setvbuf(stdout, buffer, _IOFBF, BUFSIZ)",
            "setbuf(stdout, buffer)",
            "setbuffer(stdout, buffer, BUFSIZ)",
        ] {
            unloads("static char buffer[BUFSIZ];", &format!(r#"{call}; printf("%ld before", n)"#));
            // SAFETY: the first is a C string, and null means every stream.
            unsafe {
                assert!(libc::puts(c" and after".as_ptr()) >= 0);
                assert_eq!(libc::fflush(ptr::null_mut()), 0);
            }
        }
    });
}

#[test]
fn an_open_stream_keeps_its_library_mapped() {
    let declarations = "static char *text, buffer[8]; static wchar_t *wide; static size_t size;
        static ssize_t put(void *cookie, const char *bytes, size_t n) { return n; }";
    let streams = [
        r#"fopencookie(0, "w", (cookie_io_functions_t){ .write = put })"#,
        r#"fmemopen(buffer, 8, "w")"#,
        "open_memstream(&text, &size)",
        "open_wmemstream(&wide, &size)",
    ];
    isolated(|| {
        streams.iter().for_each(|open| unloads(declarations, &format!("fclose({open})")));
        for open in streams {
            stays(declarations, &format!("fputc('x', {open})"), open.split('(').next().unwrap());
        }
    });
}

#[test]
fn state_and_stacks_in_a_library_keep_it_mapped() {
    isolated(|| {
        let memory = "static _Alignas(4096) char memory[1 << 20];";
        stays(memory, "initstate(1, memory, 64)", "initstate");
        stays(
            memory,
            "sigaltstack(&(stack_t){ .ss_sp = memory, .ss_size = sizeof memory }, 0)",
            "sigaltstack",
        );
        let stack = "pthread_attr_t a; pthread_attr_init(&a); pthread_attr_setstack(&a, memory, sizeof memory)";
        stays(memory, stack, "pthread_attr_setstack");
    });
}

#[test]
fn only_a_timer_that_starts_threads_keeps_a_library_mapped() {
    let declarations = "static timer_t timer; static void tick(union sigval unused) {}";
    let create = |event| {
        format!(
            "if (timer_create(CLOCK_MONOTONIC, {event}, &timer) || timer_delete(timer)) return 1"
        )
    };
    isolated(|| {
        unloads(declarations, &create("0"));
        unloads(declarations, &create("&(struct sigevent){ .sigev_notify = SIGEV_NONE }"));
        let on_thread = create(
            "&(struct sigevent){ .sigev_notify = SIGEV_THREAD, .sigev_notify_function = tick }",
        );
        unload_wholly(&run(declarations, &on_thread, OpenOptions::new().joins_own_threads(true)).0);
        stays(declarations, &on_thread, "timer_create");
    });
}

#[test]
fn exit_from_a_thread_locals_destructor_ends_the_process() {
    let source = "
        int __cxa_thread_atexit_impl(void (*)(void *), void *, void *);
        extern void *__dso_handle;
        static void leave(void *unused) { exit(42); }
        static void arm(void *unused) { __cxa_thread_atexit_impl(leave, 0, &__dso_handle); }
        long answer(long n) { return __cxa_thread_atexit_impl(FIRST, 0, &__dso_handle); }";
    if let Some(path) = as_host() {
        let (registry, oracle) = consult(adopt(&path));
        oracle.answer(0).unwrap();
        // SAFETY: it turns a hang into a failure.
        unsafe { libc::alarm(60) };
        let waited = registry.unload(NAME).unwrap().wait(std::time::Duration::MAX);
        panic!("{waited:?}");
    }
    // The second makes it the worker's own thread-local.
    for first in ["-DFIRST=leave", "-DFIRST=arm"] {
        let folder = Folder::new();
        let output =
            host_process(&[], &folder.build("leaver.so", source, &[first])).output().unwrap();
        assert_eq!(output.status.code(), Some(42), "{first}: {output:?}");
    }
}
