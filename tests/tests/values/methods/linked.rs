//! Plugins that are linked into the host.

use objsys::{Plugin, Registry};
use objsys_tests::plugin;

use super::interface::{Document, Ledger};

mod books {
    use super::super::classes::Book;
    objsys::export!(Book: super::Ledger + Transfer + Lifecycle, name = "books", linked = true);
}

mod pages {
    use super::super::classes::Page;
    objsys::export!(Page: super::Document, name = "pages", linked = cfg(test));
}

#[test]
fn several_are_linked_and_swap_with_loaded_ones() {
    let (registry, books) = (Registry::new(), Plugin::linked(&books::PLUGIN).unwrap());
    assert_eq!((books.name(), Vec::from_iter(books.classes())), ("books", vec!["Book"]));
    let page = registry.load::<dyn Document>("page", Plugin::linked(&pages::PLUGIN).unwrap());
    assert_eq!(page.unwrap().name().unwrap(), "page");

    let book = registry.load::<dyn Ledger>("book", &books).unwrap();
    for next in [plugin("methods"), books] {
        book.add(2).unwrap();
        registry.swap("book", next).unwrap();
    }
    assert_eq!(book.total(), Ok(4));
}
