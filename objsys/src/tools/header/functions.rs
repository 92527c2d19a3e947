//! Writes the C declarations for each method and callback: its function pointer type, a function
//! that returns its result, and a function that calls it.

use super::layouts::Layouts;
use super::support;
use super::words::{self, Names, comment, declare, pointer_to};
use crate::host::manifest::types::{Signature, Type};
use crate::host::manifest::{Interface, Method};
use crate::plugin::abi::shape::forms::{self, Passing};

/// The variables that the generated functions declare themselves, and that no parameter may be
/// named after.
const VARIABLES: &[&str] =
    &["self", "reply", "target", "result", "receive", "context", "arguments"];

pub struct Functions<'a> {
    layouts: &'a Layouts<'a>,
    names: &'a mut Names,
    out: String,
}

/// A signature in C's terms.
struct Prototype {
    /// The prefix of every name that is generated for the signature.
    base: String,
    /// The name of its function pointer type.
    pointer: String,
    /// The C type and the name of each parameter.
    params: Vec<(String, String)>,
    /// The result's C type and how it is passed, or `None` for `()`.
    result: Option<(String, Passing)>,
}

impl<'a> Functions<'a> {
    pub fn new(layouts: &'a Layouts<'a>, names: &'a mut Names) -> Self {
        Self { layouts, names, out: String::new() }
    }

    pub fn finish(self) -> String {
        self.out
    }

    pub fn interface(&mut self, interface: &Interface, prefix: &str) {
        for method in &interface.methods {
            let title = format!("---- {}: {method} ----", interface.name);
            self.out += &format!("\n{}\n", comment(&title));
            if let Some(obstacle) = support::obstacle(method) {
                self.out += &format!("{}\n", comment(&format!("Left out, since {obstacle}.")));
            } else {
                self.method(method, format!("{prefix}_{}", words::identifier(&method.name)));
            }
        }
    }

    fn method(&mut self, method: &Method, base: String) {
        if method.default {
            self.out += "/* It has a default body, so a vtable may leave it out. */\n";
        }
        if method.exclusive {
            self.out +=
                "/* It takes `&mut self` in Rust. In C, calls may overlap: lock for yourself. */\n";
        }
        let prototype = self.prototype(base, &method.signature, &method.param_names);
        let key = support::key(method).expect("a malformed key is an obstacle");
        let (key, pointer) = (format!("UINT64_C(0x{key:016x})"), &prototype.pointer);
        let entry = self.claim(&prototype.base, "METHOD");
        self.out += &format!(
            "#define {entry}(function) \\\n    OBJSYS_METHOD({key}, {pointer}, function)\n"
        );
        let name = words::literal(method.name.as_bytes());
        let kind = match method.signature.kind.as_str() {
            "blocking" => "OBJSYS_BLOCKING",
            _ => "OBJSYS_SHORT",
        };
        let call = format!("objsys_call(target, {name}, {key}, {kind}");
        self.returner(&prototype);
        self.caller(&prototype, "const objsys_handle *", &call);
    }

    /// Writes the declarations for a callback, and returns the name of its struct.
    fn callback(&mut self, base: String, signature: &Signature) -> String {
        let prototype = self.prototype(base, signature, &[]);
        let (name, pointer) = (self.names.claim(prototype.base.clone()), &prototype.pointer);
        self.out +=
            &format!("typedef struct {name} {{ void *self; {pointer} function; }} {name};\n");
        self.returner(&prototype);
        let call = "objsys_invoke((objsys_function)target.function, target.self";
        self.caller(&prototype, &name, call);
        self.out += "\n";
        name
    }

    /// Writes the function pointer type. The declarations for any callbacks among the parameters
    /// are written first.
    fn prototype(&mut self, base: String, signature: &Signature, names: &[String]) -> Prototype {
        let mut variables = Names::reserving(VARIABLES);
        let mut params = Vec::new();
        for (index, ty) in signature.params.iter().enumerate() {
            let given = names.get(index).cloned();
            let given = given.unwrap_or_else(|| format!("arg{index}"));
            let ty = match ty {
                Type::Callback { signature, .. } => {
                    self.callback(format!("{base}_{}", words::identifier(&given)), signature)
                }
                _ => self.layouts.of(ty).0,
            };
            params.push((ty, variables.member(&given)));
        }
        let is_unit = signature.returns.is(&forms::UNIT);
        let result = (!is_unit).then(|| self.layouts.of(&signature.returns));
        let (pointer, list) = (self.claim(&base, "fn"), parameters(&params));
        self.out += &format!(
            "typedef objsys_outcome (*{pointer})(void *self{list}, objsys_reply *reply);\n"
        );
        Prototype { base, pointer, params, result }
    }

    fn returner(&mut self, prototype: &Prototype) {
        let Some((ty, passing)) = &prototype.result else {
            return;
        };
        let (name, value) = (self.claim(&prototype.base, "return"), declare(ty, "value"));
        let body = match passing {
            Passing::Word => "(void)reply;\n    return objsys_word(&value, sizeof value);",
            _ => "return objsys_deliver(reply, &value);",
        };
        self.out += &format!(
            "static inline objsys_outcome {name}(objsys_reply *reply, {value}) {{\n    {body}\n}}\n"
        );
    }

    /// Writes the function that calls a method or a callback. `call` is the text of a C call that
    /// lacks only its last argument, an `objsys_invocation`.
    fn caller(&mut self, prototype: &Prototype, target: &str, call: &str) {
        let Prototype { base, pointer, params, result } = prototype;
        let (jump, name) = (self.claim(base, "jump"), self.claim(base, "call"));
        let (mut values, mut addresses, mut checks) = (String::new(), String::new(), String::new());
        for (index, (ty, name)) in params.iter().enumerate() {
            values += &format!("*({})arguments[{index}], ", pointer_to(ty));
            addresses += &format!("&{name}, ");
            if ty == "objsys_str" {
                checks += &format!(
                    "    if (!objsys_is_utf8({name})) return objsys_fail(\"an argument is not UTF-8\");\n"
                );
            }
        }
        let (mut note, mut list) = (String::new(), declare(target, "target") + &parameters(params));
        let destination = match result {
            None => "true, NULL, NULL, 0".into(),
            Some((ty, Passing::View)) => {
                note = format!("/* `receive` is shown a `{}`. */\n", pointer_to(ty));
                list += ", objsys_receive receive, void *context";
                "false, receive, context, 0".into()
            }
            Some((ty, passing)) => {
                list += &format!(", {ty} *result");
                let in_word = *passing == Passing::Word;
                format!("{in_word}, NULL, result, sizeof *result")
            }
        };
        self.out += &format!(
            "static inline objsys_outcome {jump}(
    objsys_function function, void *self, const void *const *arguments, objsys_reply *reply) {{
    (void)arguments;
    return (({pointer})function)(self, {values}reply);
}}
{note}static inline objsys_outcome {name}(
    {list}) {{
    const void *arguments[] = {{{addresses}NULL}};
{checks}    return {call},
        objsys_prepare({jump}, arguments, {destination}));
}}
"
        );
    }

    fn claim(&mut self, base: &str, role: &str) -> String {
        self.names.claim(format!("{base}_{role}"))
    }
}

/// The declarations of the parameters, each with a comma before it.
fn parameters(params: &[(String, String)]) -> String {
    let declarations = params.iter().map(|(ty, name)| declare(ty, name));
    declarations.map(|it| format!(", {it}")).collect()
}
