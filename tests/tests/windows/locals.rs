//! Each way in which C runtimes and standard libraries keep thread-locals and start threads.

use std::sync::mpsc;
use std::time::Duration;
use std::{ptr, thread};

use objsys_loader::{Holder, LoadOptions, State, workers};
use objsys_tests::{eventually, isolated};
use windows_sys::Win32::System::Threading::ConvertThreadToFiber;

use crate::pool::Pool;
use crate::support::*;

/// As Microsoft's manual has it: `DllMain` destroys the value.
const THREAD_SLOT: &str = "
    static DWORD slot;
    EXPORT void use(Word destroyed) { TlsSetValue(slot, (void *)destroyed); }
    BOOL WINAPI DllMain(HINSTANCE self, DWORD event, void *reserved) {
        if (event == DLL_PROCESS_ATTACH) slot = TlsAlloc();
        if (event == DLL_THREAD_DETACH && TlsGetValue(slot)) { count(TlsGetValue(slot)); AFTER; }
        return TRUE;
    }";

/// As Microsoft's C runtime has it, and Rust's standard library in its later versions.
const FIBER_SLOT: &str = "
    static DWORD slot;
    static void WINAPI destroy(void *destroyed) { count(destroyed); }
    EXPORT void use(Word destroyed) { FlsSetValue(slot, (void *)destroyed); }
    BOOL WINAPI DllMain(HINSTANCE self, DWORD event, void *reserved) {
        if (event == DLL_PROCESS_ATTACH) slot = FlsAlloc(destroy), DisableThreadLibraryCalls(self);
        return TRUE;
    }";

/// As Microsoft's compiler has it, and Rust for the MSVC targets: no function is called.
const BLOCK: &str = r#"
    #include <intrin.h>
    extern ULONG _tls_index;
    extern char _tls_start;
    __attribute__((section(".tls$B"))) struct Block { Word destroyed; LONG64 calls; } template = {0};
    static struct Block *block(void) {
        char *own = ((char **)__readgsqword(0x58))[_tls_index];
        return (struct Block *)(own + ((char *)&template - &_tls_start));
    }
    static void NTAPI destroy(void *self, DWORD event, void *reserved) {
        if (event == DLL_THREAD_DETACH) count((void *)block()->destroyed);
    }
    __attribute__((section(".CRT$XLB"), used)) PIMAGE_TLS_CALLBACK callback = destroy;
    EXPORT void use(Word destroyed) { block()->destroyed = destroyed; }
    EXPORT void tally(Word calls) { block()->calls++; count((void *)calls); }"#;

#[test]
fn values_in_slots_are_destroyed_once_and_the_slots_are_freed() {
    isolated(|| {
        let sources = [&THREAD_SLOT.replace("AFTER", ""), FIBER_SLOT];
        for (source, flags) in
            sources.into_iter().flat_map(|it| [(it, &[][..]), (it, NO_CALLBACKS)])
        {
            let folder = Folder::new();
            let path = folder.build("subject.dll", source, flags);
            // The first round lets the host take the indexes that it needs for itself.
            let levels = [(); 2].map(|()| {
                let (library, destroyed) = (load(&path), Word::new());
                let (ending, living) = (Pool::new(2), Pool::new(3));
                ending.each(call(&library, "use", destroyed));
                living.each(call(&library, "use", destroyed));
                ending.join();
                assert_eq!(destroyed.get(), 2);
                await_unmapped(&library.close());
                assert_eq!(destroyed.get(), 5);
                living.join();
                assert_eq!(destroyed.get(), 5);
                free_indexes()
            });
            assert_eq!(levels[0], levels[1]);
        }
    });
}

#[test]
fn a_thread_that_ends_after_its_value_was_destroyed_does_not_destroy_it_again() {
    isolated(|| {
        // The destructor starts a thread, which keeps the library mapped after the value is gone.
        let source =
            THREAD_SLOT.replace("AFTER", "CloseHandle(CreateThread(0, 0, await, go, 0, 0))");
        let source = format!("static void *go; EXPORT void set(void *it) {{ go = it; }} {source}");
        for flags in [&[][..], NO_CALLBACKS] {
            let library = load(&Folder::new().build("subject.dll", &source, flags));
            let (pool, destroyed, go) = (Pool::new(1), Word::new(), Word::new());
            call(&library, "set", go)();
            pool.each(call(&library, "use", destroyed));
            let status = library.close();
            await_holder(&status, Holder::Threads(1));
            pool.join();
            assert_eq!(destroyed.get(), 1);
            go.set();
            await_unmapped(&status);
        }
    });
}

#[test]
fn a_library_that_stays_mapped_never_sees_a_destroyed_value() {
    isolated(|| {
        // objsys learns of a pin in time to leave the values alone. It learns of a reference too late.
        for (flags, values_destroyed) in [("PIN", 0), ("FROM_ADDRESS", 1)] {
            let library = library(&format!(
                "{}
                EXPORT void peek(void *seen) {{ if (TlsGetValue(slot)) count(seen); }}
                EXPORT void stay(void *_) {{
                    HMODULE self;
                    GetModuleHandleExA(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS |
                        GET_MODULE_HANDLE_EX_FLAG_{flags}, (void *)&slot, &self);
                }}",
                THREAD_SLOT.replace("AFTER", "")
            ));
            let (pool, destroyed, seen) = (Pool::new(1), Word::new(), Word::new());
            pool.each(call(&library, "use", destroyed));
            call(&library, "stay", seen)();
            let peek = call(&library, "peek", seen);
            assert!(reason_to_stay(library).contains("pinned"));
            pool.each(peek);
            assert_eq!((destroyed.get(), seen.get()), (values_destroyed, 1 - values_destroyed));
            pool.join();
            assert_eq!(destroyed.get(), 1);
        }
    });
}

#[test]
fn a_value_is_not_taken_from_a_thread_that_is_still_setting_it_up() {
    isolated(|| {
        // Microsoft's static C runtime likewise sets a placeholder first, as each thread starts.
        let source = "
            static DWORD slot;
            static Word words[3];
            static int given;
            EXPORT void give(Word word) { words[given++] = word; }
            static void WINAPI destroy(void *value) { if (value == (void *)-1) count((void *)words[2]); }
            BOOL WINAPI DllMain(HINSTANCE self, DWORD event, void *reserved) {
                if (event == DLL_PROCESS_ATTACH) slot = FlsAlloc(destroy);
                if (event == DLL_THREAD_ATTACH && given == 3 && !*words[0]) {
                    FlsSetValue(slot, (void *)-1);
                    count((void *)words[0]);
                    await((void *)words[1]);
                    FlsSetValue(slot, &slot);
                }
                return TRUE;
            }";
        let library = load(&Folder::new().build("subject.dll", source, NO_CALLBACKS));
        // No thread can start while that one is stopped, so a worker has to be there already.
        let (ready, worker) = mpsc::channel();
        workers::run(move || ready.send(()).unwrap());
        worker.recv().unwrap();
        let words @ [stopped, go, destroyed_early] = [(); 3].map(|()| Word::new());
        words.into_iter().for_each(|word| call(&library, "give", word)());
        let starting = thread::spawn(|| {});
        eventually("the thread is in DllMain", || stopped.get() > 0);
        let status = library.close();
        status.wait(Duration::from_millis(200));
        go.set();
        starting.join().unwrap();
        await_unmapped(&status);
        assert_eq!(destroyed_early.get(), 0);
    });
}

#[test]
fn a_library_that_gives_every_new_thread_a_value_unloads_with_none_left() {
    isolated(|| {
        let source = "
            static DWORD slot;
            static Word live;
            EXPORT void set(Word word) { live = word; }
            BOOL WINAPI DllMain(HINSTANCE self, DWORD event, void *reserved) {
                if (event == DLL_PROCESS_ATTACH) slot = TlsAlloc();
                else if (event == DLL_THREAD_ATTACH && live) TlsSetValue(slot, &slot), count((void *)live);
                else if (TlsGetValue(slot)) InterlockedDecrement64(live);
                return TRUE;
            }";
        let folder = Folder::new();
        let path = folder.build("subject.dll", source, &[]);
        for is_bound in [false, true] {
            let library =
                load_with(&path, &LoadOptions::new().thread_bound_locals(is_bound)).unwrap();
            let live = Word::new();
            call(&library, "set", live)();
            let pool = Pool::new(3);
            eventually("each thread has a value", || live.get() >= 3);
            let status = library.close();
            if is_bound {
                await_holder(&status, Holder::ThreadLocals(3));
                pool.join();
            }
            await_unmapped(&status);
            assert_eq!(live.get(), 0);
        }
    });
}

#[test]
fn freeing_a_fiber_slot_destroys_every_threads_value() {
    isolated(|| {
        let library =
            library(&format!("{FIBER_SLOT} EXPORT void end(void *_) {{ FlsFree(slot); }}"));
        let (pool, destroyed) = (Pool::new(3), Word::new());
        pool.each(call(&library, "use", destroyed));
        call(&library, "end", destroyed)();
        assert_eq!(destroyed.get(), 3);
        await_unmapped(&library.close());
        pool.join();
        assert_eq!(destroyed.get(), 3);
    });
}

#[test]
fn only_a_pointer_in_a_threads_block_keeps_the_library_until_that_thread_ends() {
    isolated(|| {
        let library = library(BLOCK);
        let (counting, owning, destroyed) = (Pool::new(2), Pool::new(3), Word::new());
        counting.each(call(&library, "tally", Word::new()));
        owning.each(call(&library, "use", destroyed));
        let status = library.close();
        await_holder(&status, Holder::ThreadLocals(3));
        assert_eq!(destroyed.get(), 0);
        owning.join();
        await_unmapped(&status);
        assert_eq!(destroyed.get(), 3);
        counting.join();
    });
}

#[test]
fn a_library_that_fills_the_block_of_every_new_thread_unloads_when_those_have_ended() {
    isolated(|| {
        // Microsoft's C++ does this for a `thread_local` outside a function.
        let library = library(&format!(
            "{BLOCK}
            static LONG64 word;
            BOOL WINAPI DllMain(HINSTANCE self, DWORD event, void *reserved) {{
                if (event == DLL_THREAD_ATTACH) use(&word);
                return TRUE;
            }}"
        ));
        let pool = Pool::new(2);
        pool.each(|| {});
        let status = library.close();
        assert_ne!(status.wait(Duration::from_millis(200)), State::Unmapped);
        pool.join();
        await_unmapped(&status);
    });
}

#[test]
fn what_a_threads_block_owns_is_destroyed_once_though_that_thread_destroys_others_values() {
    isolated(|| {
        let library = library(&format!(
            "{BLOCK}
            static DWORD slot;
            static Word starts, ends;
            EXPORT void set(Word word) {{ if (ends) starts = word; else ends = word; }}
            EXPORT void fill(void *value) {{ TlsSetValue(slot, value); }}
            BOOL WINAPI DllMain(HINSTANCE self, DWORD event, void *reserved) {{
                if (event == DLL_PROCESS_ATTACH) slot = TlsAlloc();
                if (event == DLL_THREAD_ATTACH && starts) block()->calls = 1, count((void *)starts);
                if (event == DLL_THREAD_DETACH && block()->calls) count((void *)ends);
                return TRUE;
            }}"
        ));
        let (pool, starts, ends) = (Pool::new(8), Word::new(), Word::new());
        pool.each(call(&library, "fill", Word::new()));
        [ends, starts].into_iter().for_each(|word| call(&library, "set", word)());
        await_unmapped(&library.close());
        // Some of objsys's workers may have started too, and be alive still.
        assert!((1..=starts.get()).contains(&ends.get()), "{} of {}", ends.get(), starts.get());
        pool.join();
    });
}

#[test]
fn a_value_that_has_become_a_fibers_is_not_destroyed_with_the_thread() {
    isolated(|| {
        let (library, destroyed) = (library(FIBER_SLOT), Word::new());
        let set_value = call(&library, "use", destroyed);
        let become_a_fiber = move || {
            set_value();
            // SAFETY: it has no preconditions.
            assert!(!unsafe { ConvertThreadToFiber(ptr::null()) }.is_null());
        };
        thread::spawn(become_a_fiber).join().unwrap();
        await_unmapped(&library.close());
        assert_eq!(destroyed.get(), 0);
    });
}

#[test]
fn threads_are_tracked_from_the_first_constructor_however_they_start_and_end() {
    isolated(|| {
        let library = library(
            r#"
            static volatile Word go;
            EXPORT void set(Word word) { go = word; }
            static DWORD WINAPI returns(void *_) { while (!go) Sleep(1); return await((void *)go); }
            static DWORD WINAPI exits(void *_) { returns(0); ExitThread(0); }
            __attribute__((constructor)) static void begin(void) {
                typeof(&CreateThread) found = (void *)GetProcAddress(GetModuleHandleA("kernel32"), "CreateThread");
                CloseHandle(CreateThread(0, 0, exits, 0, 0, 0));
                CloseHandle(found(0, 0, returns, 0, 0, 0));
                CloseHandle((HANDLE)_beginthreadex(0, 0, (void *)returns, 0, 0, 0));
            }"#,
        );
        let go = Word::new();
        call(&library, "set", go)();
        let status = library.close();
        await_holder(&status, Holder::Threads(3));
        go.set();
        await_unmapped(&status);
    });
}
