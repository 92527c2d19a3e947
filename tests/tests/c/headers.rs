//! Generated headers compile cleanly, whatever a manifest calls things.

use objsys::c_header;
use serde_json::{Value, json};

use crate::support::{self, C, CPP, Language, assert_compiles, class, manifest, method};
use crate::{agent, kinds};

/// Each would break a header, or put code in it, if it were copied there.
const ODD_NAMES: &[&str] = &[
    "",
    "_",
    "__",
    "0",
    "_0",
    "int",
    "int_",
    "Int",
    "class",
    "new",
    "self",
    "reply",
    "target",
    "result",
    "arguments",
    "errno",
    "stdin",
    "unix",
    "NULL",
    "EOF",
    "SIZE",
    "MAX",
    "uint8",
    "t",
    "uint8_t",
    "objsys",
    "str",
    "objsys_call",
    "objsys_str",
    "_Bool",
    "__LINE__",
    "INTERFACES",
    "lookup",
    "fn",
    "a",
    "a_fn",
    "a_2",
    "A",
    "a b",
    "größe",
    "名前",
    "u540du524d",
    "\u{202e}x",
    "*/ int injected; /*",
    "/*",
    "\"; int injected; \"",
    "\\",
    "??/",
    "??=",
    "\n#error injected\n",
    "\u{1b}[2J",
    "\u{e9}1",
    "%s",
];

fn odd_header() -> String {
    let each =
        |make: &dyn Fn(&str) -> Value| ODD_NAMES.iter().map(|it| make(it)).collect::<Value>();
    let callback = json!({"callback": {
        "mutable": false, "send": false, "sync": false,
        "signature": {"kind": "short", "params": ["str"], "returns": "u8"},
    }});
    let fields = each(&|name| json!([name, "u8"]));
    let variants = each(&|name| json!([name, [[name, "str"]]]));
    let types = json!([{"struct": ["All", fields]}, {"enum": ["All", variants]}]);
    let mut many_params = method("a", each(&|_| callback.clone()), json!("string"));
    many_params["param_names"] = json!(ODD_NAMES);

    let named = |name: &str| json!({"struct": [name, [[name, {"option": {"handle": name}}]]]});
    let mut methods = each(&|name| method(name, json!([named(name)]), json!("u8")));
    let more = [many_params, method("a", types, json!("unit"))];
    methods.as_array_mut().unwrap().extend(more);

    let mut classes = each(&|name| {
        let params = json!([named("MAX"), named("t"), named("str"), named("fn")]);
        class(name, name, json!([method(name, params, json!("unit"))]))
    });
    classes.as_array_mut().unwrap().push(class("A", "A", methods));
    support::inspect(manifest(classes)).unwrap().c_header().unwrap()
}

fn compile_all(language: Language) {
    for (name, _) in objsys::C_INCLUDES {
        assert_compiles(language, &format!("#include \"{name}\"\n"));
    }
    let together = [
        "#include <errno.h>\n#include <stdio.h>\n".into(),
        c_header::<dyn counter::Counter>().unwrap(),
        c_header::<dyn kinds::Kinds>().unwrap(),
        c_header::<dyn agent::Agent>().unwrap().repeat(2),
        odd_header(),
        // This is an error if any text above has declared it.
        "typedef float injected;\n".into(),
    ];
    assert!(together.concat().is_ascii());
    assert_compiles(language, &together.concat());
}

#[test]
fn headers_compile_as_c() {
    compile_all(C);
    compile_all(["-xc", "-std=gnu17"]);
}

#[test]
#[ignore = "needs g++"]
fn headers_compile_as_cpp() {
    compile_all(CPP);
}

#[test]
fn odd_text_survives_the_way_through_a_header() {
    let methods: Value = ODD_NAMES.iter().map(|it| method(it, json!([]), json!("u8"))).collect();
    let before = support::inspect(manifest(json!([class("C", "Odd", methods)]))).unwrap();
    let source = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
    let plugin = r#"OBJSYS_MANIFEST("p", "1", "", OBJSYS_CLASS("C", Odd_INTERFACES, ""));"#;
    std::fs::write(&source, before.c_header().unwrap() + plugin).unwrap();
    let after = objsys::Inspection::of(plugin_builder::c(&source, &["-std=c11"])).unwrap();
    assert_eq!(json!(after)["classes"], json!(before)["classes"]);
}

#[test]
fn a_method_of_the_wrong_type_does_not_compile() {
    let with = |ty| {
        let header = c_header::<dyn counter::Counter>().unwrap();
        let function = format!("objsys_outcome add(void *self, {ty} n, objsys_reply *reply);");
        support::compile(
            C,
            &(header + &function + "objsys_method entry = Counter_add_METHOD(add);"),
        )
    };
    assert_eq!(with("uint64_t"), Ok(()));
    assert!(with("uint32_t").is_err());
}

#[test]
fn an_async_method_needs_a_default_body() {
    #[objsys::interface]
    trait Feed {
        async fn next(&self) -> u8;
    }
    assert_eq!(
        c_header::<dyn Feed>().unwrap_err().to_string(),
        "C cannot implement `async fn next() -> u8` of `Feed`, since it is async; give it a default body"
    );
}

#[test]
fn a_type_that_c_lacks_is_refused_or_left_out() {
    let lacking = [
        json!("f16"),
        json!({"map": ["u8", "u8"]}),
        json!({"array": ["u8", 0]}),
        json!({"tuple": []}),
        json!({"enum": ["Never", []]}),
        json!({"recursive": ["Nothing", 0]}),
        json!({"struct": ["Itself", [["again", {"option": {"recursive": ["Itself", 0]}}]]]}),
    ];
    for ty in lacking {
        let mut method = method("get", json!([{"vec": ty}]), json!("unit"));
        let header = |method: &Value| {
            let inspection =
                support::inspect(manifest(json!([class("C", "Odd", json!([method]))])));
            inspection.unwrap().c_header()
        };
        assert!(header(&method).unwrap_err().to_string().contains("has no C type"), "{ty}");
        method["default"] = json!(true);
        let header = header(&method).unwrap();
        assert!(header.contains("Left out") && !header.contains("Odd_get_"), "{ty}");
    }
}

#[test]
fn types_that_differ_only_deep_inside_are_kept_apart() {
    #[derive(objsys::Value)]
    struct Wrap<T>(T);
    #[objsys::interface]
    trait Deep {
        fn take(&self, a: Wrap<Wrap<Wrap<u8>>>, b: Wrap<Wrap<Wrap<u64>>>);
    }
    let sizes = "_Static_assert(sizeof(Deep_Wrap) == 1 && sizeof(Deep_Wrap_4) == 8, \"\");";
    assert_compiles(C, &(c_header::<dyn Deep>().unwrap() + sizes));
}

#[test]
fn every_form_of_method_is_in_the_header_or_is_said_to_be_left_out() {
    #[objsys::interface]
    trait Named: std::fmt::Debug {
        fn name(&self) -> &'static str;
    }
    #[objsys::interface]
    trait Table: Named {
        fn rename<'a>(&'a mut self, like: &'a dyn Named) -> &'a [u8];
        #[cfg(any())]
        fn absent(&self);
        fn copy(&self) -> Box<dyn Named>;
        fn on_change(&mut self, listener: Box<dyn Fn(&str) + Send + Sync>);
        fn keys(&self) -> Box<dyn Iterator<Item = u32>>;
        fn values(&self) -> Box<dyn Iterator<Item = std::borrow::Cow<'_, str>> + '_>;
        fn report(&self, cause: &dyn std::error::Error) -> Result<(), Box<dyn std::error::Error>>;
        fn changes(&self) -> futures_core::stream::BoxStream<'static, u32>;
        fn flushed(&self) -> std::pin::Pin<Box<dyn Future<Output = ()> + Send>>;
    }
    let header = c_header::<dyn Table>().unwrap();
    let uses = "objsys_outcome name(void *self, objsys_reply *reply);
        objsys_method inherited = Table_name_METHOD(name);
        Table_rename_fn rename; Table_copy_fn copy; Table_Named_name_fn lent;
        Table_Table_on_change_0_call_fn listener; Table_Table_keys_0_local_next_fn next;
        Table_values_fn values; Table_report_fn report; Table_changes_fn changes;";
    assert_compiles(C, &(header.clone() + uses));
    assert_eq!(header.matches("It takes `&mut self` in Rust").count(), 3, "{header}");
    assert_eq!(header.matches("Left out, since it is async").count(), 2, "{header}");
    assert!(!header.contains("absent"));
}
