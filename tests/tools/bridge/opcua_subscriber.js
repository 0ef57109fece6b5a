// A node-opcua client that takes one JSON request a line on stdin, and answers each with one line on stdout.
const ua = require("node-opcua-client");
const readline = require("readline");

async function main(url, folder) {
  const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
  const clientCertificateManager = new OPCUACertificateManager({ rootFolder: folder });
  const client = ua.OPCUAClient.create({ endpointMustExist: false, clientCertificateManager });
  await client.connect(url);
  const session = await client.createSession();
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 50,
    requestedMaxKeepAliveCount: 100,
    requestedLifetimeCount: 6000,
    publishingEnabled: true,
  });
  const items = {};
  const heard = {};
  const parameters = (filter) => ({
    samplingInterval: 0,
    queueSize: 1000,
    filter: filter && new ua.DataChangeFilter(filter),
  });
  const both = ua.TimestampsToReturn.Both;
  const requests = {
    async monitor({ name, node, filter }) {
      const watched = { nodeId: node, attributeId: ua.AttributeIds.Value };
      const item = (items[name] = ua.ClientMonitoredItem.create(subscription, watched, parameters(filter), both));
      heard[name] = [];
      item.on("changed", (data) => heard[name].push([data.value.value, data.statusCode.name]));
      await new Promise((resolve) => item.on("initialized", resolve).on("err", resolve));
      return item.statusCode.name;
    },
    async modify({ name, filter }) {
      const { monitoredItemId, monitoringParameters } = items[name];
      const requestedParameters = { ...parameters(filter), clientHandle: monitoringParameters.clientHandle };
      const response = await session.modifyMonitoredItems({
        subscriptionId: subscription.subscriptionId,
        timestampsToReturn: both,
        itemsToModify: [{ monitoredItemId, requestedParameters }],
      });
      return response.results[0].statusCode.name;
    },
    heard: () => heard,
  };
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const request = JSON.parse(line);
    console.log(`answer ${JSON.stringify(await requests[request.do](request))}`);
  }
  process.exit(0);
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error);
  process.exit(1);
});
