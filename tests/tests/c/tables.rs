//! Tables that are shorter or longer than this host's, as older and newer plugins have them.

use counter::Counter;
use objsys::{OpenError, Plugin, Registry};
use objsys_tests::PATIENCE;

use crate::support::counter_include;

fn open(class_words: usize, plugin_words: usize) -> Result<Plugin, OpenError> {
    let sizes = [format!("-DCLASS_WORDS={class_words}"), format!("-DPLUGIN_WORDS={plugin_words}")];
    let flags = [&*sizes[0], &sizes[1], &counter_include()];
    // SAFETY: it is the tests' own fixture.
    unsafe { Plugin::open(plugin_builder::c("tests/fixtures/c/tables.c", &flags)) }
}

#[test]
fn shorter_and_longer_tables_work() {
    for words in [3, 64] {
        let registry = Registry::new();
        let next = registry.load::<dyn Counter>("next", open(words, words).unwrap()).unwrap();
        assert_eq!(next.add(1), Ok(2));
        registry.unload("next").unwrap().wait(PATIENCE).unwrap();
    }
}

#[test]
fn a_table_without_a_required_field_is_refused() {
    let error = |class, plugin| open(class, plugin).unwrap_err().to_string();
    assert!(error(2, 3).contains("a class's table is missing or too small"));
    assert!(error(3, 2).contains("`objsys_attach` returned no table"));
}
