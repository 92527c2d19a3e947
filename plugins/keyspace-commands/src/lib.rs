//! The example key-value server's plugin. Edit it and rebuild while the server runs.
//!
//! All its data is in stores, so it has no `Transfer`, and a swap pauses no client.

#![forbid(unsafe_code)]

mod collections;
mod lists;
mod reply;
mod strings;

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::str::FromStr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keyspace::{Commands, PUSHES, Pushes, Response};
use lists::{End, List};
use objsys::store::Counter;
use objsys::{Construct, Context, Handle, Store};
use reply::Reply;
use serde::{Deserialize, Serialize};

objsys::export!(Database: Commands + Construct);

type Bytes = Vec<u8>;
/// An error's message is what the client is told.
type Result<T> = std::result::Result<T, Box<dyn Error>>;

const WRONG_TYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";

#[derive(Serialize, Deserialize)]
enum Value {
    String(Bytes),
    List(List),
    Hash(BTreeMap<Bytes, Bytes>),
    Set(BTreeSet<Bytes>),
    Scores(BTreeMap<Bytes, f64>),
}

struct Database {
    keys: Store<Bytes, Value>,
    /// The items of all lists, by the list's id and their index. See [`List`].
    items: Store<(u64, i64), Bytes>,
    lists_made: Counter,
    commands_run: Counter,
    pushes: Handle<dyn Pushes>,
}

impl Construct for Database {
    type Config = ();

    fn construct((): (), context: Context) -> Result<Self> {
        Ok(Self {
            keys: context.store("keys")?,
            items: context.store("list items")?,
            lists_made: context.counter("lists made")?,
            commands_run: context.counter("commands run")?,
            pushes: context.lookup(PUSHES)?,
        })
    }
}

impl Commands for Database {
    fn run(&self, request: &[&[u8]]) -> Response {
        self.commands_run.fetch_add(1, Relaxed);
        self.dispatch(request).unwrap_or_else(|error| Response::Reply(Reply::error(error).encode()))
    }

    async fn wait(&self, request: &[&[u8]]) -> Vec<u8> {
        self.wait_for_reply(request).await.unwrap_or_else(|error| Reply::error(error).encode())
    }
}

impl Database {
    fn dispatch(&self, request: &[&[u8]]) -> Result<Response> {
        let (name, arguments) = request.split_first().ok_or("the request is empty")?;
        let reply = match (&name.to_ascii_uppercase()[..], arguments) {
            (b"PING", []) => Reply::Status("PONG"),
            (b"PING" | b"ECHO", [text]) => Reply::Bulk(text.to_vec()),
            (b"DBSIZE", []) => Reply::count(self.keys.len()?),
            (b"EXISTS", [_, ..]) => count(arguments, |key| Ok(self.keys.contains_key(key)?))?,
            (b"DEL", [_, ..]) => count(arguments, |key| self.replace(key, None))?,
            (b"KEYS", [b"*"]) => Reply::array(self.keys.keys().map(|key| Ok(Reply::Bulk(key?))))?,
            (b"FLUSHALL" | b"FLUSHDB", []) => {
                self.keys.keys().try_for_each(|key| self.replace(&key?, None).map(drop))?;
                Reply::OK
            }

            (b"GET", [key]) => self.get(key)?,
            (b"MGET", [_, ..]) => Reply::array(arguments.iter().map(|key| self.get(key)))?,
            (b"SET", [_, _]) | (b"MSET", [_, _, ..]) => self.set(pairs(arguments)?)?,
            (b"INCR", [key]) => self.add(key, 1)?,
            (b"DECR", [key]) => self.add(key, -1)?,
            (b"INCRBY", [key, amount]) => self.add(key, number(amount)?)?,

            (b"LPUSH", [key, items @ ..]) if !items.is_empty() => {
                self.push(key, End::Left, items)?
            }
            (b"RPUSH", [key, items @ ..]) if !items.is_empty() => {
                self.push(key, End::Right, items)?
            }
            (b"LPOP", [key]) => self.pop(key, End::Left)?.into(),
            (b"RPOP", [key]) => self.pop(key, End::Right)?.into(),
            (b"BLPOP", [_, _, ..]) => return self.pop_or_wait(arguments, End::Left),
            (b"BRPOP", [_, _, ..]) => return self.pop_or_wait(arguments, End::Right),
            (b"LLEN", [key]) => self.length(key)?,
            (b"LRANGE", [key, first, last]) => self.range(key, number(first)?, number(last)?)?,

            (b"HSET", [key, fields @ ..]) => self.set_fields(key, pairs(fields)?)?,
            (b"HGET", [key, field]) => self.get_field(key, field)?,
            (b"SADD", [key, members @ ..]) if !members.is_empty() => {
                self.add_members(key, members)?
            }
            (b"SPOP", [key]) => self.pop_member(key)?,
            (b"ZADD", [key, scores @ ..]) => self.add_scores(key, pairs(scores)?)?,
            (b"ZPOPMIN", [key]) => self.pop_lowest(key)?,

            // `redis-benchmark` asks for two settings as it starts. Nothing here is saved to disk.
            (b"CONFIG", [get, setting]) if get.eq_ignore_ascii_case(b"GET") => {
                let value = if *setting == b"appendonly" { "no" } else { "" };
                Reply::Array(vec![Reply::Bulk(setting.to_vec()), Reply::Bulk(value.into())])
            }
            (b"INFO", _) => {
                let total = self.commands_run.load(Relaxed);
                Reply::Bulk(format!("total_commands_processed:{total}\r\n").into())
            }
            _ => {
                let name = name[..name.len().min(64)].escape_ascii();
                return Err(format!("unknown command '{name}', or wrong arguments for it").into());
            }
        };
        Ok(Response::Reply(reply.encode()))
    }

    fn pop_or_wait(&self, arguments: &[&[u8]], end: End) -> Result<Response> {
        let (keys, seconds) = (&arguments[..arguments.len() - 1], arguments[arguments.len() - 1]);
        let timeout = Duration::try_from_secs_f64(number(seconds)?)?;
        for key in keys {
            if let Some(item) = self.pop(key, end)? {
                let reply = Reply::Array(vec![Reply::Bulk(key.to_vec()), Reply::Bulk(item)]);
                return Ok(Response::Reply(reply.encode()));
            }
        }
        Ok(Response::Wait(Some(timeout).filter(|timeout| !timeout.is_zero())))
    }

    /// Retries a blocking pop after each push. The call stays in its own version however many swaps
    /// happen, and still sees the pushes that newer versions make.
    async fn wait_for_reply(&self, request: &[&[u8]]) -> Result<Vec<u8>> {
        loop {
            // The count is read before the attempt, so that a push just after the attempt is not
            // missed.
            let pushes = self.pushes.count()?;
            if let Response::Reply(reply) = self.dispatch(request)? {
                return Ok(reply);
            }
            self.pushes.more_than(pushes).await?;
        }
    }

    /// Lets `edit` change the key's value in place, as one atomic step.
    fn edit<T>(&self, key: &[u8], edit: impl FnOnce(&mut Option<Value>) -> Result<T>) -> Result<T> {
        let mut result = None;
        self.keys.update(key, |mut value| {
            result = Some(edit(&mut value));
            value
        })?;
        result.expect("an update that succeeds has run its closure")
    }

    /// Sets or removes a key of any kind, and returns whether it had a value.
    fn replace(&self, key: &[u8], new: Option<Value>) -> Result<bool> {
        let old = self.edit(key, |value| Ok(std::mem::replace(value, new)))?;
        if let Some(Value::List(list)) = &old {
            self.remove_items(list)?;
        }
        Ok(old.is_some())
    }
}

fn count(keys: &[&[u8]], test: impl Fn(&[u8]) -> Result<bool>) -> Result<Reply> {
    keys.iter().map(|key| test(key).map(usize::from)).sum::<Result<_>>().map(Reply::count)
}

fn pairs<'a>(arguments: &'a [&'a [u8]]) -> Result<&'a [[&'a [u8]; 2]]> {
    match arguments.as_chunks() {
        (pairs @ [_, ..], []) => Ok(pairs),
        _ => Err("wrong number of arguments".into()),
    }
}

fn number<T: FromStr>(text: &[u8]) -> Result<T> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| "value is not a valid number, or is out of range".into())
}
