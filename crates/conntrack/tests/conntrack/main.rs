mod copies;
mod fragments;
mod helpers;
mod lab;
mod limits;
mod nat;
mod states;
