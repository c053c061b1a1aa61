//! Sends the messages that move a partition to its next set of acceptors.
//! `cornus_consensus::paxos` has the rules.

use cornus_consensus::paxos::{Acceptor, majority};
use cornus_proto::acceptor_call::Call;
use cornus_proto::{
    AcceptorCall, AcceptorPage, Body, Export, Failure, FailureKind, GroupConfig, Import, Member, ReadOwner, TxnId,
    reply,
};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;

use super::Leader;

/// True once a majority of the next set serves.
pub(super) async fn hand_over(leader: &Leader<'_>, config: &GroupConfig) -> bool {
    let reachable = config.next_acceptors.iter().filter(|member| leader.peers.link(member).is_ok()).count();
    // Sealing the old set stops the partition, so it waits until the next can take over.
    if reachable < majority(config.next_acceptors.len()) {
        return false;
    }
    let Some(merged) = collect(leader, config).await else { return false };
    let installed = join_all(config.next_acceptors.iter().map(|member| install(leader, config, member, &merged))).await;
    installed.iter().flatten().count() >= majority(installed.len())
}

/// An acceptor that was down when its set began joins only with the next.
pub(super) async fn one_is_left_out(leader: &Leader<'_>, config: &GroupConfig) -> bool {
    let look = |member| ask(leader, config, member, Call::ReadOwner(ReadOwner { partition: leader.partition }));
    config.set > 0
        && join_all(config.acceptors.iter().map(look))
            .await
            .iter()
            .any(|answer| answer.as_ref().is_err_and(|failure| failure.is(FailureKind::WrongNode)))
}

async fn collect(leader: &Leader<'_>, config: &GroupConfig) -> Option<Acceptor> {
    let mut exports: FuturesUnordered<_> =
        config.acceptors.iter().map(|member| export(leader, config, member)).collect();
    let (mut merged, mut heard) = (Acceptor::default(), 0);
    while heard < majority(config.acceptors.len()) {
        if let Ok(pages) = exports.next().await? {
            pages.iter().for_each(|page| merged.merge(page));
            heard += 1;
        }
    }
    Some(merged)
}

async fn export(leader: &Leader<'_>, config: &GroupConfig, member: &Member) -> Result<Vec<AcceptorPage>, Failure> {
    let (mut pages, mut next) = (Vec::new(), Some(TxnId::default()));
    while let Some(from) = next {
        let page = reply!(
            AcceptorPage,
            ask(leader, config, member, Call::Export(Export { next_set: config.set + 1, from })).await?
        )?;
        next = page.next;
        pages.push(page);
    }
    Ok(pages)
}

async fn install(leader: &Leader<'_>, config: &GroupConfig, member: &Member, merged: &Acceptor) -> Result<(), Failure> {
    let mut next = Some(TxnId::default());
    while let Some(from) = next {
        let page = merged.page(from);
        next = page.next;
        ask(leader, config, member, Call::Import(Import { next_set: config.set + 1, page })).await?;
    }
    Ok(())
}

async fn ask(leader: &Leader<'_>, config: &GroupConfig, member: &Member, call: Call) -> Result<Body, Failure> {
    let call = AcceptorCall {
        partition: leader.partition,
        call: Some(call),
        set: config.set,
        set_size: config.acceptors.len() as u32,
    };
    leader
        .peers
        .link(member)?
        .call_within(leader.service.endpoint.cluster().timers.attempt(), Body::Acceptor(call))
        .await
}
