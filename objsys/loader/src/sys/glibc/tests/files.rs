//! What the rewrite of a snapshot preserves and changes.

use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::{fs, ptr};

use super::*;
use crate::sys::glibc::dl;
use crate::{ErrorKind, Hazard, Holder};

const VERSION: &str = "long version(long unused) { return VERSION; }";

#[test]
fn builds_with_one_soname_stay_apart() {
    let shop = Workshop::new();
    let build =
        |version| load(&shop.build("same.so", VERSION, &[version, "-Wl,-soname,libsame.so.1"]));
    let (first, second) = (build("-DVERSION=1"), build("-DVERSION=2"));
    assert_eq!(function(&first, c"version")(0), 1);
    assert_eq!(function(&second, c"version")(0), 2);
    assert!(dl::Handle::existing(c"libsame.so.1").is_none());
}

#[test]
fn origin_is_the_original_folder() {
    let source = "long version(long); long twice(long n) { return 2 * version(n); }";
    for (index, flag) in [
        "-Wl,-rpath,$ORIGIN/lib",
        "-Wl,-rpath,/nowhere:${ORIGIN}/lib,--disable-new-dtags",
        "-Wl,-rpath,$ORIGINAL:$ORIGIN/lib/../lib,-z,noseparate-code",
    ]
    .into_iter()
    .enumerate()
    {
        let shop = Workshop::new();
        fs::create_dir(shop.path("lib")).unwrap();
        shop.build(&format!("lib/libsibling{index}.so"), VERSION, &["-DVERSION=21"]);
        let library =
            load(&shop.build("origin.so", source, &["-Llib", &format!("-lsibling{index}"), flag]));
        assert_eq!(function(&library, c"twice")(0), 42);
        await_state(&retire(library), State::Unmapped);
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        assert!(maps.contains(&format!("libsibling{index}.so")), "dependencies are pinned");
    }
}

#[test]
fn origin_serves_the_librarys_own_dlopen() {
    let shop = Workshop::new();
    shop.build("liblate.so", VERSION, &["-DVERSION=1"]);
    let source = "#include <dlfcn.h>\nlong find(long unused) { return dlopen(\"liblate.so\", RTLD_NOW) != 0; }";
    let library = load(&shop.build("opener.so", source, &["-ldl", "-Wl,-rpath,$ORIGIN"]));
    assert_eq!(function(&library, c"find")(0), 1);
}

#[test]
fn a_colon_in_the_origin_is_refused() {
    let shop = Workshop::new();
    fs::create_dir(shop.path("a:b")).unwrap();
    let path = shop.build("a:b/colon.so", VERSION, &["-DVERSION=1", "-Wl,-rpath,$ORIGIN"]);
    let error = try_load(&path, LoadOptions::default()).err().unwrap();
    assert!(matches!(error.kind(), ErrorKind::Link(cause) if cause.contains("':'")), "{error}");
}

/// The path in /proc of the private copy of the library `name`.
fn copy_of(name: &str) -> PathBuf {
    let is_copy = |path: &PathBuf| {
        fs::read_link(path).is_ok_and(|to| to.to_string_lossy().contains(&format!("memfd:{name}")))
    };
    let mut descriptors = fs::read_dir("/proc/self/fd").unwrap().map(|it| it.unwrap().path());
    descriptors.find(is_copy).unwrap()
}

fn can_be_written(path: &Path) -> bool {
    fs::File::options().write(true).open(path).and_then(|mut file| file.write(b"x")).is_ok()
}

#[test]
fn the_loaded_copy_cannot_be_changed() {
    let shop = Workshop::new();
    let _library = load(&shop.build("sealed.so", VERSION, &["-DVERSION=1"]));
    assert!(!can_be_written(&copy_of("sealed.so")));
}

#[test]
fn a_copy_is_sealed_even_while_the_kernel_uses_one_of_its_pages() {
    let shop = Workshop::new();
    let snapshot = Snapshot::take(shop.build("busy.so", VERSION, &["-DVERSION=4"]), None).unwrap();
    let copy = fs::File::open(copy_of("busy.so")).unwrap();
    // The pipe refers to the copy's first page until it is read, so `F_SEAL_WRITE` gives `EBUSY`.
    let (_reader, writer) = io::pipe().unwrap();
    let (from, to, no_offset) = (copy.as_raw_fd(), writer.as_raw_fd(), ptr::null_mut());
    // SAFETY: both descriptors are open, and the offsets may be null.
    assert_eq!(unsafe { libc::splice(from, no_offset, to, no_offset, 1, 0) }, 1);

    // SAFETY: the tests load only their own libraries.
    let library = unsafe { snapshot.load(&LoadOptions::new()) }.unwrap();
    assert_eq!(function(&library, c"version")(0), 4);
    // SAFETY: `F_GET_SEALS` takes no argument, and touches no memory.
    let seals = unsafe { libc::fcntl(copy.as_raw_fd(), libc::F_GET_SEALS) };
    let against_writes = seals & (libc::F_SEAL_WRITE | libc::F_SEAL_FUTURE_WRITE);
    assert_eq!(against_writes, libc::F_SEAL_FUTURE_WRITE, "the first attempt was not refused");
    assert!(!can_be_written(&copy_of("busy.so")));
    await_state(&retire(library), State::Unmapped);
}

#[test]
fn the_digest_is_of_the_original_bytes() {
    let shop = Workshop::new();
    let path = shop.build("digest.so", VERSION, &["-DVERSION=1"]);
    let digest = hmac_sha256::Hash::hash(&fs::read(&path).unwrap());
    assert_eq!(Snapshot::take(&path, Some(&digest)).unwrap().sha256(), digest);
    let error = Snapshot::take(&path, Some(&[0; 32])).err().unwrap();
    assert!(matches!(error.kind(), ErrorKind::WrongDigest { found, .. } if **found == digest));
}

#[test]
fn hazards_are_found_and_keep_the_library_mapped() {
    let shop = Workshop::new();
    let threads = "#include <threads.h>\nlong start(long f) { thrd_t t; return thrd_create(&t, (thrd_start_t)f, 0); }";
    let callbacks = "#include <stdlib.h>\nlong start(long f) { return on_exit((void *)f, 0); }";
    for (source, flag, hazard) in [
        ("int unused;", "-Wl,-z,nodelete", Hazard::NoDelete),
        (threads, "-O", Hazard::UntrackedThreads("thrd_create".into())),
        (callbacks, "-O", Hazard::UntrackedCallbacks("on_exit".into())),
    ] {
        let path = shop.build("hazard.so", source, &[flag]);
        let reason = Holder::Permanent(hazard.to_string());
        assert_eq!(Snapshot::take(&path, None).unwrap().hazards(), [hazard]);
        await_state(&retire(load(&path)), State::Retired(vec![reason]));
    }
    let options = LoadOptions::new().joins_own_threads(true);
    let vouched = try_load(&shop.build("vouched.so", threads, &[]), options).unwrap();
    await_state(&retire(vouched), State::Unmapped);
}

#[test]
fn an_unfinished_sibling_is_refused() {
    let shop = Workshop::new();
    let inner = shop.build("libinner.so", VERSION, &["-DVERSION=7"]);
    let link = |name, source, to| shop.build(name, source, &["-L.", to, "-Wl,-rpath,$ORIGIN"]);
    link("libouter.so", "long version(long); long outer(long n) { return version(n); }", "-linner");
    let path =
        link("bundle.so", "long outer(long); long top(long n) { return outer(n); }", "-louter");
    let whole = fs::read(&inner).unwrap();
    fs::write(&inner, &whole[..5000]).unwrap();
    let error = try_load(&path, LoadOptions::default()).err().unwrap().to_string();
    assert!(error.contains("libinner.so: it is unfinished"), "{error}");
    fs::write(&inner, whole).unwrap();
    assert_eq!(function(&load(&path), c"top")(0), 7);
}

#[test]
fn initial_exec_thread_locals_are_a_hazard() {
    let (shop, source) = (Workshop::new(), "__thread long n; long get(long unused) { return n; }");
    let hazards =
        |model| Snapshot::take(shop.build("tls.so", source, &[model]), None).unwrap().hazards();
    assert_eq!(hazards("-ftls-model=global-dynamic"), []);
    // The linkers of some other processors do not set the flag.
    if cfg!(any(target_arch = "x86_64", target_arch = "aarch64")) {
        assert_eq!(hazards("-ftls-model=initial-exec"), [Hazard::StaticThreadLocals]);
    }
}

#[test]
fn a_wait_ends_with_the_outcome_or_the_timeout() {
    let shop = Workshop::new();
    let library = load(&shop.build("wait.so", VERSION, &["-DVERSION=3"]));
    // SAFETY: that is its type.
    let get = |name| unsafe { library.get::<extern "C" fn(isize) -> isize>(name) };
    assert_eq!(get("version").unwrap()(0), 3);
    assert!(matches!(get("other").unwrap_err().kind(), ErrorKind::NoSuchSymbol(_)));
    assert_eq!(library.status().wait(Duration::from_millis(1)), State::InUse);
    assert_eq!(library.close().wait(Duration::MAX), State::Unmapped);

    let kept = load(&shop.build("wait.so", "int unused;", &["-Wl,-z,nodelete"]));
    let reason = Holder::Permanent(Hazard::NoDelete.to_string());
    assert_eq!(kept.close().wait(Duration::MAX), State::Retired(vec![reason]));
}

#[test]
#[cfg(target_arch = "aarch64")]
fn the_padding_of_the_stubs_for_erratum_843419_is_no_damage() {
    // The erratum needs an `adrp` at the end of a page, and then these two loads.
    let source = r#"
        __attribute__((visibility("hidden"))) long value = 7;
        __asm__(".text; .balign 4096; .rept 1022; nop; .endr; .global get; .type get, %function; get:"
            "adrp x1, value; ldr x2, [sp]; ldr x0, [x1, :lo12:value]; ret; .rept 300; nop; .endr");"#;
    let shop = Workshop::new();
    let path = shop.build("erratum.so", source, &["-fuse-ld=bfd", "-Wl,--fix-cortex-a53-843419"]);
    assert_eq!(function(&load(&path), c"get")(0), 7);

    // The same zeros count as damage once no branch jumps over them.
    let mut bytes = fs::read(&path).unwrap();
    let opening = [0x1400_0400_u32, 0xd503_201f].map(u32::to_le_bytes);
    let stubs = bytes.windows(8).position(|it| it == opening.as_flattened()).unwrap();
    bytes[stubs..][..4].copy_from_slice(&opening[1]);
    fs::write(&path, bytes).unwrap();
    let error = Snapshot::take(&path, None).err().unwrap().to_string();
    assert!(error.contains(".text has a blank part"), "{error}");
}
