//! The commands for hashes, sets and sorted sets that `redis-benchmark` uses.
//!
//! Each collection is one entry, so a command takes time in proportion to the collection's size.

use crate::reply::Reply;
use crate::{Database, Result, Value, WRONG_TYPE, number};

impl Database {
    pub fn set_fields(&self, key: &[u8], pairs: &[[&[u8]; 2]]) -> Result<Reply> {
        self.edit(key, |value| {
            let Value::Hash(hash) = value.get_or_insert(Value::Hash([].into())) else {
                return Err(WRONG_TYPE.into());
            };
            let before = hash.len();
            hash.extend(pairs.iter().map(|[field, bytes]| (field.to_vec(), bytes.to_vec())));
            Ok(Reply::count(hash.len() - before))
        })
    }

    pub fn get_field(&self, key: &[u8], field: &[u8]) -> Result<Reply> {
        match self.keys.get(key)? {
            Some(Value::Hash(mut hash)) => Ok(hash.remove(field).into()),
            Some(_) => Err(WRONG_TYPE.into()),
            None => Ok(Reply::Nil),
        }
    }

    pub fn add_members(&self, key: &[u8], members: &[&[u8]]) -> Result<Reply> {
        self.edit(key, |value| {
            let Value::Set(set) = value.get_or_insert(Value::Set([].into())) else {
                return Err(WRONG_TYPE.into());
            };
            Ok(Reply::count(members.iter().filter(|member| set.insert(member.to_vec())).count()))
        })
    }

    pub fn pop_member(&self, key: &[u8]) -> Result<Reply> {
        self.edit(key, |value| {
            let member = match value {
                Some(Value::Set(set)) => set.pop_first(),
                Some(_) => return Err(WRONG_TYPE.into()),
                None => None,
            };
            value.take_if(|value| matches!(value, Value::Set(set) if set.is_empty()));
            Ok(member.into())
        })
    }

    pub fn add_scores(&self, key: &[u8], pairs: &[[&[u8]; 2]]) -> Result<Reply> {
        let parse = |[score, member]: &[&[u8]; 2]| Ok((member.to_vec(), number::<f64>(score)?));
        let new = pairs.iter().map(parse).collect::<Result<Vec<_>>>()?;
        self.edit(key, |value| {
            let Value::Scores(scores) = value.get_or_insert(Value::Scores([].into())) else {
                return Err(WRONG_TYPE.into());
            };
            let before = scores.len();
            scores.extend(new);
            Ok(Reply::count(scores.len() - before))
        })
    }

    pub fn pop_lowest(&self, key: &[u8]) -> Result<Reply> {
        self.edit(key, |value| {
            let mut reply = Vec::new();
            match value {
                Some(Value::Scores(scores)) => {
                    let lowest = scores.iter().min_by(|a, b| a.1.total_cmp(b.1));
                    if let Some((member, score)) = lowest.map(|it| (it.0.clone(), it.1.to_string()))
                    {
                        scores.remove(&member);
                        reply = vec![Reply::Bulk(member), Reply::Bulk(score.into())];
                    }
                }
                Some(_) => return Err(WRONG_TYPE.into()),
                None => {}
            }
            value.take_if(|value| matches!(value, Value::Scores(scores) if scores.is_empty()));
            Ok(Reply::Array(reply))
        })
    }
}
