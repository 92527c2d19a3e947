//! The commands for strings.

use crate::reply::Reply;
use crate::{Database, Result, Value, WRONG_TYPE, number};

impl Database {
    pub fn get(&self, key: &[u8]) -> Result<Reply> {
        match self.keys.get(key)? {
            Some(Value::String(bytes)) => Ok(Reply::Bulk(bytes)),
            Some(_) => Err(WRONG_TYPE.into()),
            None => Ok(Reply::Nil),
        }
    }

    pub fn set(&self, pairs: &[[&[u8]; 2]]) -> Result<Reply> {
        for [key, bytes] in pairs {
            self.replace(key, Some(Value::String(bytes.to_vec())))?;
        }
        Ok(Reply::OK)
    }

    pub fn add(&self, key: &[u8], amount: i64) -> Result<Reply> {
        self.edit(key, |value| {
            let old: i64 = match value {
                Some(Value::String(text)) => number(text)?,
                Some(_) => return Err(WRONG_TYPE.into()),
                None => 0,
            };
            let new = old.checked_add(amount).ok_or("increment or decrement would overflow")?;
            *value = Some(Value::String(new.to_string().into()));
            Ok(Reply::Integer(new))
        })
    }
}
