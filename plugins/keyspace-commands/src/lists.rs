//! The commands for lists.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::reply::Reply;
use crate::{Bytes, Database, Result, Value, WRONG_TYPE};

/// Where a list's items are in the store `items`. Each item has an entry of its own, because an
/// entry is always read and written whole, and a push must not copy the list. Items are written
/// during the update of the list's key, which keeps other commands on that list out.
#[derive(Serialize, Deserialize)]
pub struct List {
    id: u64,
    indices: Range<i64>,
}

#[derive(Clone, Copy)]
pub enum End {
    Left,
    Right,
}

impl List {
    fn len(&self) -> i64 {
        self.indices.end - self.indices.start
    }
}

fn list_in(value: &mut Option<Value>) -> Result<Option<&mut List>> {
    match value {
        Some(Value::List(list)) => Ok(Some(list)),
        Some(_) => Err(WRONG_TYPE.into()),
        None => Ok(None),
    }
}

impl Database {
    pub fn push(&self, key: &[u8], end: End, items: &[&[u8]]) -> Result<Reply> {
        let length = self.edit(key, |value| {
            let new = || List { id: self.lists_made.fetch_add(1, Relaxed), indices: 0..0 };
            let Value::List(list) = value.get_or_insert_with(|| Value::List(new())) else {
                return Err(WRONG_TYPE.into());
            };
            for item in items {
                let Range { start, end: after } = list.indices;
                let (index, indices) = match end {
                    End::Left => (start - 1, start - 1..after),
                    End::Right => (after, start..after + 1),
                };
                self.items.insert(&(list.id, index), &item.to_vec())?;
                list.indices = indices;
            }
            Ok(list.len())
        })?;
        self.pushes.announce()?;
        Ok(Reply::Integer(length))
    }

    pub fn pop(&self, key: &[u8], end: End) -> Result<Option<Bytes>> {
        self.edit(key, |value| {
            let Some(list) = list_in(value)? else { return Ok(None) };
            let index = match end {
                End::Left => list.indices.next(),
                End::Right => list.indices.next_back(),
            };
            let place = (list.id, index.ok_or("a list is empty")?);
            if list.indices.is_empty() {
                *value = None;
            }
            let item = self.items.get(&place)?;
            self.items.remove(&place)?;
            Ok(item)
        })
    }

    pub fn length(&self, key: &[u8]) -> Result<Reply> {
        Ok(Reply::Integer(list_in(&mut self.keys.get(key)?)?.map_or(0, |list| list.len())))
    }

    /// A negative position counts from the right. This only reads, but it uses an update so that no
    /// push or pop changes the list meanwhile.
    pub fn range(&self, key: &[u8], first: i64, last: i64) -> Result<Reply> {
        self.edit(key, |value| {
            let Some(list) = list_in(value)? else { return Ok(Reply::Array(Vec::new())) };
            let from_left = |position| if position < 0 { position + list.len() } else { position };
            let positions = from_left(first).max(0)..=from_left(last).min(list.len() - 1);
            let item =
                |position| Ok(self.items.get(&(list.id, list.indices.start + position))?.into());
            Reply::array(positions.map(item))
        })
    }

    /// Removes the items of a list that no key refers to any more.
    pub fn remove_items(&self, list: &List) -> Result<()> {
        for index in list.indices.clone() {
            self.items.remove(&(list.id, index))?;
        }
        Ok(())
    }
}
