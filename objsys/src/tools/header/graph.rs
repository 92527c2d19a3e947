//! Finds the distinct types in an interface's signatures, so that the header declares each one
//! once.
//!
//! A manifest repeats a type's whole description wherever the type is used, and describes a
//! recursive type differently inside itself than outside. Names do not tell types apart either:
//! `Pair<u8>` and `Pair<f32>` are both named `Pair`. So types are matched by their structure, with
//! the partition refinement that is used to minimize a finite automaton.

use std::collections::HashMap;
use std::hash::Hash;
use std::ptr;

use super::support;
use crate::host::manifest::types::{Fields, Signature, Type};
use crate::plugin::abi::shape::forms::Layout;

pub struct Node<'a> {
    /// One of the places where the type is used. Never `As`, `Recursive` or `Callback`.
    pub ty: &'a Type,
    /// Indices of nodes, in the order of [`support::parts`].
    pub parts: Vec<usize>,
}

#[derive(Default)]
pub struct Graph<'a> {
    pub nodes: Vec<Node<'a>>,
    /// The node of each parameter and result, by the address of its `Type`.
    uses: HashMap<*const Type, usize>,
}

impl<'a> Graph<'a> {
    /// Builds the graph. None of the `signatures` may have a [`support::obstacle`].
    pub fn of(signatures: impl Iterator<Item = &'a Signature>) -> Self {
        let mut graph = Self::default();
        signatures.for_each(|signature| graph.add_signature(signature));
        graph.merge();
        graph
    }

    /// The node of a parameter or a result of one of the signatures.
    pub fn node_of(&self, ty: &Type) -> usize {
        self.uses[&ptr::from_ref(ty)]
    }

    fn add_signature(&mut self, signature: &'a Signature) {
        for ty in signature.types() {
            if let Type::Callback { signature, .. } = ty {
                self.add_signature(signature);
            } else {
                let node = self.add(ty, &mut Vec::new());
                self.uses.insert(ty, node);
            }
        }
    }

    fn add(&mut self, ty: &'a Type, enclosing: &mut Vec<usize>) -> usize {
        match ty {
            Type::As(_, other) => return self.add(other, enclosing),
            Type::Recursive(_, up) => return enclosing[enclosing.len() - 1 - *up as usize],
            _ => {}
        }
        let (node, depth) = (self.nodes.len(), enclosing.len());
        self.nodes.push(Node { ty, parts: Vec::new() });
        if matches!(ty, Type::Struct(..) | Type::Enum(..)) {
            enclosing.push(node);
        }
        let parts = support::parts(ty).into_iter().map(|part| self.add(part, enclosing));
        self.nodes[node].parts = parts.collect();
        enclosing.truncate(depth);
        node
    }

    /// Merges the nodes that are the same type. It groups the nodes that have the same label, and
    /// then repeatedly splits any group whose nodes have parts in different groups. It keeps the
    /// first node of each final group.
    fn merge(&mut self) {
        let mut groups = number(self.nodes.iter().map(|node| label(node.ty)));
        loop {
            let split = number(self.nodes.iter().zip(&groups).map(|(node, group)| {
                let parts: Vec<_> = node.parts.iter().map(|&part| groups[part]).collect();
                (*group, parts)
            }));
            if split == groups {
                break;
            }
            groups = split;
        }
        for (mut node, &group) in std::mem::take(&mut self.nodes).into_iter().zip(&groups) {
            if group == self.nodes.len() {
                node.parts.iter_mut().for_each(|part| *part = groups[*part]);
                self.nodes.push(node);
            }
        }
        self.uses.values_mut().for_each(|node| *node = groups[*node]);
    }
}

/// Gives equal keys equal numbers, counting up in the order that they first appear.
fn number<K: Hash + Eq>(keys: impl Iterator<Item = K>) -> Vec<usize> {
    let mut numbers = HashMap::new();
    let number = |key| {
        let next = numbers.len();
        *numbers.entry(key).or_insert(next)
    };
    keys.map(number).collect()
}

/// Everything about a type that matters to C, apart from its parts. An owned type and a borrowed
/// one have the same label.
fn label(ty: &Type) -> String {
    fn names(fields: &Fields) -> Vec<&String> {
        fields.iter().map(|(name, _)| name).collect()
    }
    match ty {
        Type::Array(_, len) => format!("array {len}"),
        Type::Struct(name, fields) => format!("struct {name:?} {:?}", names(fields)),
        Type::Enum(name, variants) => {
            let variants: Vec<_> = variants.iter().map(|it| (&it.0, names(&it.1))).collect();
            format!("enum {name:?} {variants:?}")
        }
        _ => match support::layout(ty) {
            Some(Layout::Fixed(name, _)) => name.into(),
            layout => format!("{layout:?}"),
        },
    }
}
