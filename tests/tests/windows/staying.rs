//! Libraries that stay mapped, and the reasons that they give.

use objsys_loader::LoadOptions;
use objsys_tests::isolated;

use crate::support::*;

#[test]
fn a_library_that_windows_could_still_call_stays_mapped() {
    isolated(|| {
        let cases = [
            ("AddVectoredExceptionHandler(0, (void *)nothing)", "AddVectoredExceptionHandler"),
            ("SetUnhandledExceptionFilter((void *)nothing)", "SetUnhandledExceptionFilter"),
            ("SetConsoleCtrlHandler((void *)nothing, TRUE)", "SetConsoleCtrlHandler"),
            ("QueueUserWorkItem((void *)nothing, 0, 0)", "QueueUserWorkItem"),
            (r#"GetProcAddress(GetModuleHandleA("kernel32"), "QueueUserAPC")"#, "QueueUserAPC"),
            ("HMODULE it; GetModuleHandleExA(5, (void *)nothing, &it)", "pinned"),
        ];
        for (index, (statement, expected)) in cases.into_iter().enumerate() {
            let source = format!(
                "static int nothing() {{ return 0; }} EXPORT void run(void *_) {{ {statement}; }}"
            );
            let library = library(&source);
            call(&library, "run", Word::new())();
            let reason = reason_to_stay(library);
            assert!(reason.contains(expected), "{reason}");
            assert_eq!(mapped_copies(), index + 1);
        }
    });
}

#[test]
fn a_library_that_refers_to_itself_stays_mapped_though_its_name_has_no_extension() {
    isolated(|| {
        let folder = Folder::new();
        let source = "EXPORT void run(void *_) {
            HMODULE it;
            GetModuleHandleExA(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, (void *)run, &it);
        }";
        std::fs::rename(folder.build("subject.dll", source, &[]), folder.path("subject")).unwrap();
        let options = LoadOptions::new().copy_into(folder.path("copies"));
        let library = load_with(&folder.path("subject"), &options).unwrap();
        call(&library, "run", Word::new())();
        assert!(reason_to_stay(library).contains("another handle"));
    });
}

#[test]
fn a_library_with_an_unknown_dependency_stays_mapped_unless_it_vouches_for_it() {
    isolated(|| {
        let folder = Folder::new();
        folder.build("helper.dll", "EXPORT void help(void *word) { count(word); }", &[]);
        let path = folder.build(
            "subject.dll",
            "EXPORT void run(void *word) { help(word); }",
            &["helper.dll"],
        );
        let library = load_with(&path, &LoadOptions::new().joins_own_threads(true)).unwrap();
        let helped = Word::new();
        call(&library, "run", helped)();
        assert_eq!(helped.get(), 1);
        await_unmapped(&library.close());
        assert!(reason_to_stay(load(&path)).contains("it uses helper.dll"));
    });
}
