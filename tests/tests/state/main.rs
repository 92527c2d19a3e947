//! States, configurations and `Serde` values arrive exactly, or there is an error that says where.

mod attachments;
mod configs;
mod foreign;
#[path = "../../fixtures/states/src/hub.rs"]
mod hub;
#[path = "../../fixtures/states/src/keeper.rs"]
mod keeper;
mod limits;
#[path = "../../fixtures/states/src/model.rs"]
mod model;
mod plain_senders;
mod property;
mod released;
mod support;
mod unread;
